package deadletter

import (
	"fmt"
	"os"

	amqp "github.com/rabbitmq/amqp091-go"
)

// spool has the deliveries of a window that did not fit in memory. Their bodies are
// in a temporary file without a name. If that cannot be written, they stay in memory.
type spool struct {
	file    *os.File
	end     int64
	waiting []spooled
}

type spooled struct {
	amqp.Delivery
	offset int64
	size   int
}

func (s *spool) add(raw amqp.Delivery) {
	if s.file == nil {
		if s.file, _ = os.CreateTemp("", "millrace-"); s.file != nil {
			_ = os.Remove(s.file.Name()) // Windows refuses, so close tries again
		}
	}
	one := spooled{raw, s.end, len(raw.Body)}
	if _, err := s.file.WriteAt(raw.Body, s.end); err == nil {
		one.Body, s.end = nil, s.end+int64(one.size)
	}
	s.waiting = append(s.waiting, one)
}

// take returns the first deliveries: at least one if there is any, and else up to so many bytes.
func (s *spool) take(bytes int) (batch []amqp.Delivery, _ error) {
	for len(s.waiting) > 0 && (len(batch) == 0 || s.waiting[0].size <= bytes) {
		one := s.waiting[0]
		if one.Body == nil && one.size > 0 {
			one.Body = make([]byte, one.size)
			if _, err := s.file.ReadAt(one.Body, one.offset); err != nil {
				return nil, fmt.Errorf("a temporary file: %w", err)
			}
		}
		s.waiting[0], s.waiting = spooled{}, s.waiting[1:]
		batch, bytes = append(batch, one.Delivery), bytes-one.size
	}
	if len(s.waiting) == 0 {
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
