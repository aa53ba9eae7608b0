package middleware

import (
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

const maxPlainKey = 128 // longer ones are hashed

// keyOf appends "<length of the handler's name>:<name>:<kind>:<value>" to key. It
// returns nil for a message that has no identity.
func (d *deduper) keyOf(key []byte, f *flight, msg *message.Message) ([]byte, error) {
	kind, value := "key", ""
	if d.Key != nil {
		if err := protect(func() (err error) { value, err = d.Key(msg); return err }); err != nil {
			return nil, err
		}
	}
	if value == "" {
		kind, value = "id", msg.UUID
	}
	switch {
	case len(value) > maxPlainKey:
		kind, value = kind+"-sha256", digest([]byte(value))
	case value == "" && d.NoBodyHash:
		return nil, nil
	case value == "":
		kind, value = "body-sha256", digest(msg.Payload)
		if marks := marksOf(msg.Metadata); len(marks) > 0 {
			kind, value = "content-sha256", digest([]byte(value+wire.Encode(marks)))
			d.warnOfMarks.Do(func() {
				d.report.Log().Warn("millrace: a message has no UUID, so dedup takes it for a duplicate only if its headers are equal too: "+
					"if its producer keeps an id in one of them, set Dedup.Key or millrace.Marshaler.UUIDKey",
					"queue", d.workQueue(f), "candidates", wire.Clip(strings.Join(slices.Sorted(maps.Keys(marks)), ", "), maxLabel))
			})
		}
	}
	name := d.stableName(f)
	key = strconv.AppendInt(key, int64(len(name)), 10)
	for _, part := range [...]string{name, kind, value} {
		key = append(append(key, ':'), part...)
	}
	return key, nil
}

func digest(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// marksOf returns what may tell a message from another with the same body. It leaves
// out what differs between two deliveries, or two sendings, of one message.
func marksOf(md message.Metadata) amqp.Table {
	marks := amqp.Table{}
	for key, value := range md {
		if value == "" {
			continue
		}
		switch key {
		case "traceparent", "tracestate", "baggage", "CC", wire.HeaderDeadline:
		case millrace.MetadataCorrelationID, millrace.MetadataType:
			marks[key] = value
		case millrace.MetadataRoutingKey:
			if md[millrace.MetadataExchange] != "" {
				marks[key] = value
			}
		default:
			if !wire.IsReserved(key) && !wire.IsLeftover(key) && !wire.IsHistory(key) {
				marks[key] = value
			}
		}
	}
	return marks
}
