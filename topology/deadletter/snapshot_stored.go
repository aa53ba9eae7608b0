package deadletter

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/klauspost/compress/zstd"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/wire"
)

// The bounds of a snapshot on the broker.
const (
	maxStored     = 64 << 20 // compressed
	maxStoredLine = 16 << 20 // a letter whose every byte is escaped
	maxUnpacked   = 1 << 30
	storedWindow  = 1 << 20
	storedBlock   = 128 << 10 // what the compressor may not have written yet
)

// storedHead is the first line of a stored snapshot. Each further line is a letter,
// as two tables in the form of [wire.Encode] with a tab between: its body and
// properties, and its headers.
type storedHead struct {
	Taken   time.Time `json:"taken"`
	Letters int       `json:"letters"`
}

// storedTexts are the text fields of a stored letter.
func storedTexts(d *amqp.Delivery) map[string]*string {
	return map[string]*string{
		"exchange": &d.Exchange, "routing_key": &d.RoutingKey, "content_type": &d.ContentType, "content_encoding": &d.ContentEncoding,
		"correlation_id": &d.CorrelationId, "reply_to": &d.ReplyTo, "expiration": &d.Expiration, "message_id": &d.MessageId,
		"type": &d.Type, "user_id": &d.UserId, "app_id": &d.AppId,
	}
}

// encode leaves out bodies as far as it must to stay within limit bytes.
func (c *contents) encode(ctx context.Context, limit int) ([]byte, error) {
	packed, err := c.encodeWith(ctx, limit, math.MaxInt)
	if !errors.Is(err, errTooLarge) {
		return packed, err
	}
	bare, err := c.encodeWith(ctx, limit, 0)
	if err != nil {
		return nil, err
	}
	if packed, err = c.encodeWith(ctx, limit, limit-len(bare)-storedBlock); errors.Is(err, errTooLarge) {
		return bare, nil
	}
	return packed, err
}

// encodeWith takes the bodies that fit in the first room bytes of its result.
func (c *contents) encodeWith(ctx context.Context, limit, room int) ([]byte, error) {
	var packed bytes.Buffer
	w, _ := zstd.NewWriter(&packed, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(storedWindow)) // the options are valid
	err := json.NewEncoder(w).Encode(storedHead{c.taken, len(c.entries)})
	unpacked := 0
	fits := func() bool { return packed.Len() <= limit && unpacked < maxUnpacked }
	for i := 0; i < len(c.entries) && err == nil && fits(); i++ {
		e := c.entries[i]
		if size := len(e.letter.raw.Body); size > 0 && packed.Len()+2*size > room { // escapes make random bytes grow
			e.omitBody()
		}
		line := e.stored() + "\n"
		unpacked += len(line)
		_, err = io.WriteString(w, line)
		err = errors.Join(err, context.Cause(ctx))
	}
	if err = errors.Join(err, w.Close()); err != nil {
		return nil, err
	}
	if !fits() {
		return nil, fmt.Errorf("%w on the broker, which may have %d KiB", errTooLarge, limit>>10)
	}
	return packed.Bytes(), nil
}

func (e *entry) stored() string {
	raw := &e.letter.raw
	t := amqp.Table{"delivery_mode": raw.DeliveryMode, "priority": raw.Priority, "body": raw.Body}
	for name, text := range storedTexts(raw) {
		if *text != "" {
			t[name] = *text
		}
	}
	if !raw.Timestamp.IsZero() {
		t["timestamp"] = raw.Timestamp
	}
	if e.letter.BodyOmitted > 0 { // the Ref comes from the body, and with some frameworks the failure does
		t["letter"], _ = json.Marshal(e.letter)
		t["released_ref"] = e.letter.releasedRef()
	}
	return wire.Encode(t) + "\t" + wire.Encode(raw.Headers)
}

// decode trusts nothing: whoever may publish could have written packed.
func (q *Queue) decode(packed io.Reader) (*contents, error) {
	r, err := zstd.NewReader(packed, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(storedWindow))
	if err != nil {
		return nil, err
	}
	defer r.Close()
	lines := bufio.NewScanner(io.LimitReader(r, maxUnpacked+maxStoredLine))
	lines.Buffer(nil, maxStoredLine)
	var head storedHead
	lines.Scan()
	if err := json.Unmarshal(lines.Bytes(), &head); err != nil {
		return nil, errors.Join(lines.Err(), err)
	}
	if now := time.Now(); head.Taken.After(now) { // the holder's clock is ahead
		head.Taken = now
	}
	b := newBuilder(head.Taken)
	for lines.Scan() {
		l, err := q.decodeLetter(lines.Bytes())
		if err == nil {
			err = b.add(l)
		}
		if err != nil {
			return nil, err
		}
	}
	c := b.done()
	if err := lines.Err(); err != nil || len(c.entries) != head.Letters {
		return nil, errors.Join(err, fmt.Errorf("it has %d of %d letters", len(c.entries), head.Letters))
	}
	return c, nil
}

func (q *Queue) decodeLetter(line []byte) (*Letter, error) {
	fields, headers, _ := bytes.Cut(line, []byte("\t"))
	t, err := wire.Decode(string(fields))
	if err != nil {
		return nil, err
	}
	var raw amqp.Delivery
	if raw.Headers, err = wire.Decode(string(headers)); err != nil {
		return nil, err
	}
	for name, text := range storedTexts(&raw) {
		value, _ := t[name].(string)
		*text = strings.Clone(value) // or it would keep the whole line alive
	}
	raw.DeliveryMode, _ = t["delivery_mode"].(uint8)
	raw.Priority, _ = t["priority"].(uint8)
	raw.Timestamp, _ = t["timestamp"].(time.Time)
	body, _ := t["body"].([]byte)
	raw.Body = slices.Clip(body) // so that it counts for no more than it did with the holder

	l := q.readLetter(raw)
	if known, ok := t["letter"].([]byte); ok {
		source, queue, assumed := l.Source, l.Queue, l.QueueAssumed
		l.QueueAssumed = false // JSON leaves it out when false
		if err := json.Unmarshal(known, l); err != nil {
			return nil, err
		}
		ref, _ := t["released_ref"].(string)
		l.setReleasedRef(cmp.Or(strings.Clone(ref), l.Ref))
		// The holder may read a shared queue for another work queue.
		if l.Source == source {
			l.Queue, l.QueueAssumed = queue, assumed
		} else if l.QueueAssumed {
			l.Queue = q.WorkQueue()
		}
	}
	l.Shard = q.shard
	return l, nil
}
