package wire

import (
	"errors"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

// Encode writes a table as valid UTF-8 from which [Decode] restores every type
// and byte. Equal tables give equal text. The form is stored in spilled
// messages, so it must not change:
//
//	table  = "{" { quoted-key value } "}"
//	value  = table | "[" { value } "]" | AMQP-type-letter quoted-text
//
// Quoting is Go's. Floats are their IEEE bits, times are Unix seconds, and a
// decimal is its value times 256 plus its scale.
func Encode(t amqp.Table) string { return string(appendValue(nil, t)) }

func appendValue(b []byte, value any) []byte {
	number := func(tag byte, n int64) []byte {
		return append(strconv.AppendInt(append(b, tag, '"'), n, 10), '"')
	}
	switch v := value.(type) {
	case amqp.Table:
		b = append(b, '{')
		for _, key := range slices.Sorted(maps.Keys(v)) {
			b = appendValue(strconv.AppendQuote(b, key), v[key])
		}
		return append(b, '}')
	case []any:
		b = append(b, '[')
		for _, item := range v {
			b = appendValue(b, item)
		}
		return append(b, ']')
	case string:
		return strconv.AppendQuote(append(b, 'S'), v)
	case []byte:
		return strconv.AppendQuote(append(b, 'x'), string(v))
	case bool:
		if v {
			return number('t', 1)
		}
		return number('t', 0)
	case int8:
		return number('b', int64(v))
	case uint8:
		return number('B', int64(v))
	case int16:
		return number('s', int64(v))
	case uint16:
		return number('u', int64(v))
	case int32:
		return number('I', int64(v))
	case int: // sent as 32 bits
		return number('I', int64(int32(v)))
	case uint32:
		return number('i', int64(v))
	case int64:
		return number('l', v)
	case float32:
		return number('f', int64(math.Float32bits(v)))
	case float64:
		return number('d', int64(math.Float64bits(v)))
	case time.Time:
		return number('T', v.Unix())
	case amqp.Decimal:
		return number('D', int64(v.Value)<<8|int64(v.Scale))
	default:
		return number('V', 0)
	}
}

// amqp091-go closes the connection on receiving headers beyond these limits.
const (
	// MaxDepth is how many tables and arrays may nest in a header.
	MaxDepth = 32
	// MaxItems is how many headers a message may have, and how many items a table or array.
	MaxItems = 8192
)

var errEncoding = errors.New("not an encoded header table")

// Decode reverses [Encode]. It refuses a header that could not be received.
func Decode(text string) (amqp.Table, error) {
	d := decoder{rest: text}
	t, ok := d.value(0).(amqp.Table)
	if !ok || d.failed || d.rest != "" {
		return nil, errEncoding
	}
	return t, nil
}

type decoder struct {
	rest   string
	failed bool
}

func (d *decoder) skip(prefix string) (found bool) {
	d.rest, found = strings.CutPrefix(d.rest, prefix)
	return found
}

func (d *decoder) quoted() string {
	quoted, err := strconv.QuotedPrefix(d.rest)
	if err != nil {
		d.failed = true
		return ""
	}
	d.rest = d.rest[len(quoted):]
	text, _ := strconv.Unquote(quoted) // QuotedPrefix has checked it
	return text
}

func (d *decoder) value(depth int) any {
	if d.rest == "" || depth > MaxDepth && (d.rest[0] == '{' || d.rest[0] == '[') {
		d.failed = true
		return nil
	}
	tag := d.rest[0]
	d.rest = d.rest[1:]
	switch tag {
	case '{':
		t := amqp.Table{}
		for !d.failed && !d.skip("}") {
			key := d.quoted()
			_, twice := t[key]
			d.failed = d.failed || twice || len(key) > MaxShortString
			t[key] = d.value(depth + 1)
		}
		d.failed = d.failed || depth > 0 && len(t) > MaxItems
		return t
	case '[':
		array := []any{}
		for !d.failed && !d.skip("]") {
			array = append(array, d.value(depth+1))
		}
		d.failed = d.failed || len(array) > MaxItems
		return array
	case 'S':
		return d.quoted()
	case 'x':
		return []byte(d.quoted())
	}
	n, err := strconv.ParseInt(d.quoted(), 10, 64)
	value, known := scalar(tag, n)
	// A number that is out of its type's range would become another.
	d.failed = d.failed || err != nil || !known || string(appendValue(nil, value)[1:]) != `"`+strconv.FormatInt(n, 10)+`"`
	return value
}

func scalar(tag byte, n int64) (value any, known bool) {
	switch tag {
	case 'V':
		return nil, true
	case 't':
		return n != 0, true
	case 'b':
		return int8(n), true
	case 'B':
		return uint8(n), true
	case 's':
		return int16(n), true
	case 'u':
		return uint16(n), true
	case 'I':
		return int32(n), true
	case 'i':
		return uint32(n), true
	case 'l':
		return n, true
	case 'f':
		return math.Float32frombits(uint32(n)), true
	case 'd':
		return math.Float64frombits(uint64(n)), true
	case 'T':
		return time.Unix(n, 0), true
	case 'D':
		return amqp.Decimal{Value: int32(n >> 8), Scale: uint8(n)}, true
	}
	return nil, false
}
