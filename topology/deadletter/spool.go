package deadletter

import (
	"encoding/gob"
	"fmt"
	"io"
	"math"
	"os"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/wire"
)

// spool keeps deliveries in a temporary file without a name, or in memory once that
// cannot be written. It is filled, and then emptied in the same order.
type spool struct {
	file    *os.File
	encoder *gob.Encoder
	decoder *gob.Decoder
	filed   int
	rest    []taken
}

// filed has the headers as text, since gob does not know all their types.
type filed struct {
	Delivery amqp.Delivery
	Headers  string
	Returns  int
	CopiedBy string
}

func (s *spool) isEmpty() bool { return s.filed == 0 && len(s.rest) == 0 }

func (s *spool) add(t taken) {
	if s.isEmpty() {
		if s.file, _ = os.CreateTemp("", "millrace-"); s.file != nil {
			_ = os.Remove(s.file.Name()) // Windows refuses, so close tries again
			s.encoder, s.decoder = gob.NewEncoder(s.file), gob.NewDecoder(io.NewSectionReader(s.file, 0, math.MaxInt64))
		}
	}
	f := filed{t.Delivery, wire.Encode(t.Headers), t.returns, t.copiedBy}
	f.Delivery.Headers, f.Delivery.Acknowledger = nil, nil
	if s.file != nil && len(s.rest) == 0 && s.encoder.Encode(&f) == nil {
		s.filed++
	} else {
		s.rest = append(s.rest, t)
	}
}

// take returns the first deliveries, until they add up to half of windowBytes.
func (s *spool) take() (batch []taken, _ error) {
	for bytes := 0; s.filed > 0 && bytes < windowBytes/2; s.filed-- {
		var f filed
		err := s.decoder.Decode(&f)
		if err == nil {
			f.Delivery.Headers, err = wire.Decode(f.Headers)
		}
		if err != nil {
			s.close()
			return nil, fmt.Errorf("a temporary file: %w", err)
		}
		t := taken{f.Delivery, f.Returns, f.CopiedBy}
		batch, bytes = append(batch, t), bytes+t.size()
	}
	if s.filed == 0 {
		batch = append(batch, s.rest...)
		s.close()
	}
	return batch, nil
}

func (s *spool) close() {
	if s.file != nil {
		_ = s.file.Close()
		_ = os.Remove(s.file.Name())
	}
	*s = spool{}
}
