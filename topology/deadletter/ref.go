package deadletter

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"maps"
	"slices"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/wire"
)

const refBytes = 8

// refOf hashes all that a letter holds. Its arrival counts where it tells the letter's origin: one event
// that failed in two of Spring's queues gives two letters that differ in nothing else.
func refOf(raw amqp.Delivery, arrival string) string {
	headers, body := wire.Unspill(raw.Headers, raw.Body)
	b := append(make([]byte, 0, 1024), raw.Priority, raw.DeliveryMode)
	b = binary.AppendVarint(b, raw.Timestamp.Unix())
	add := func(texts ...string) {
		for _, text := range texts {
			b = append(binary.AppendUvarint(b, uint64(len(text))), text...)
		}
	}
	add(arrival, raw.MessageId, raw.CorrelationId, raw.ContentType, raw.ContentEncoding, raw.ReplyTo, raw.Type, raw.AppId, raw.UserId, raw.Expiration)
	keys := slices.AppendSeq(make([]string, 0, len(headers)), maps.Keys(headers))
	slices.Sort(keys)
	for _, key := range keys {
		if text, ok := headers[key].(string); !ok {
			add("typed", wire.Encode(amqp.Table{key: headers[key]}))
		} else if key != headerArrival {
			add("text", key, text)
		}
	}
	add("body")
	sum := sha256.New()
	sum.Write(b)
	sum.Write(body)
	return hex.EncodeToString(sum.Sum(b[:0])[:refBytes])
}
