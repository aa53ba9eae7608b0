package wire

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"

	amqp "github.com/rabbitmq/amqp091-go"
)

const (
	// DefaultFrameMax is the broker's default frame size. A message's properties
	// and headers must fit one frame, or the whole connection is closed.
	DefaultFrameMax = 131072
	// MaxShortString is the limit, in bytes, on names, keys and text properties.
	MaxShortString = 255

	// A header frame without its texts: framing, class, size, flags, lengths and
	// the properties of fixed width.
	fixedSize = 8 + 14 + 4 + 10 + 9

	// maxHeaders leaves room for those that the broker adds.
	maxHeaders = MaxItems - 32
)

// Fit checks that p can be sent in frames of frameMax bytes and leaves room for
// what the broker adds on the way. A copy that Millrace made must always be
// sent, so if its headers are too large or too many the largest move into the
// body; see [Unspill]. Any other message is refused.
func Fit(p *amqp.Publishing, frameMax int) error {
	size := fixedSize
	for _, f := range [...]struct{ name, value string }{
		{"content type", p.ContentType},
		{"content encoding", p.ContentEncoding},
		{"correlation id", p.CorrelationId},
		{"reply-to", p.ReplyTo},
		{"expiration", p.Expiration},
		{"message id", p.MessageId},
		{"type", p.Type},
		{"app id", p.AppId},
	} {
		if err := CheckShort(f.name, f.value); err != nil {
			return err
		}
		size += len(f.value)
	}
	headers := 0
	for key, value := range p.Headers {
		if err := CheckShort("header name", key); err != nil {
			return err
		}
		headers += entrySize(key, value)
	}

	if _, ours := p.Headers[headerWorkQueue]; !ours {
		if limit := frameMax - 1024; size+headers > limit {
			return fmt.Errorf("headers and properties take %d bytes, over the limit of %d: move the large ones into the body", size+headers, limit)
		}
		if len(p.Headers) > maxHeaders {
			return fmt.Errorf("%d headers are over the limit of %d: move some into the body", len(p.Headers), maxHeaders)
		}
		return nil
	}
	// Each queue that a copy passes through adds an entry to x-death.
	if room := frameMax - min(frameMax/2, 16384) - size; headers > room || len(p.Headers) > maxHeaders {
		spill(p, room)
	}
	return nil
}

// CheckShort refuses a text that AMQP cannot carry as a short string.
func CheckShort(name, value string) error {
	if len(value) > MaxShortString {
		return fmt.Errorf("%s %.40q... is %d bytes long, over the limit of %d", name, value, len(value), MaxShortString)
	}
	return nil
}

func spill(p *amqp.Publishing, room int) {
	all, body := Unspill(p.Headers, p.Body)
	sizes := make(map[string]int, len(all))
	for key, value := range all {
		sizes[key] = entrySize(key, value)
	}
	// The queue's name stays in view, then the rest of ours, then the smallest.
	rank := func(key string) int {
		switch {
		case key == headerWorkQueue:
			return 0
		case IsHistory(key), key == HeaderUUID:
			return 1
		}
		return 2
	}
	keys := slices.SortedFunc(maps.Keys(all), func(a, b string) int {
		return cmp.Or(rank(a)-rank(b), sizes[a]-sizes[b], cmp.Compare(a, b))
	})
	kept, moved := amqp.Table{}, amqp.Table{}
	room -= entrySize(HeaderSpilled, "4294967295")
	for _, key := range keys {
		if sizes[key] <= room && len(kept) < maxHeaders-1 && key != HeaderSpilled {
			kept[key] = all[key]
			room -= sizes[key]
		} else {
			moved[key] = all[key]
		}
	}
	prefix := appendValue(nil, moved)
	kept[HeaderSpilled] = strconv.Itoa(len(prefix))
	p.Headers, p.Body = kept, append(prefix, body...)
}

// Unspill restores a message whose body begins with encoded headers, as many
// bytes of them as x-spilled-headers says. Any other is returned as it is.
func Unspill(headers amqp.Table, body []byte) (amqp.Table, []byte) {
	text, ok := headers[HeaderSpilled].(string)
	if !ok {
		return headers, body
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < 0 || n > len(body) {
		return headers, body
	}
	moved, err := Decode(string(body[:n]))
	if err != nil {
		return headers, body
	}
	for key, value := range headers {
		if key != HeaderSpilled {
			moved[key] = value
		}
	}
	return moved, body[n:]
}

func entrySize(key string, value any) int { return 1 + len(key) + valueSize(value) }

func valueSize(value any) int {
	size := 5
	switch v := value.(type) {
	case string:
		size += len(v)
	case []byte:
		size += len(v)
	case amqp.Table:
		for key, item := range v {
			size += entrySize(key, item)
		}
	case []any:
		for _, item := range v {
			size += valueSize(item)
		}
	case nil:
		size = 1
	case bool, int8, uint8:
		size = 2
	case int16, uint16:
		size = 3
	case int, int32, uint32, float32:
		size = 5
	default:
		size = 9 // no other type is wider
	}
	return size
}
