package codec

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// What JSON lacks is written as an object with one of these keys, so that an edit keeps every type.
const (
	binaryKey = "$binary"  // bytes, in base64
	timeKey   = "$time"    // a timestamp, in RFC 3339
	pairsKey  = "$pairs"   // a map whose keys are not all plain text: [key, value, key, value]
	packedKey = "$msgpack" // any other value, as its msgpack in base64
)

// maxUnpacked bounds the JSON, which can be many times as long as its msgpack.
const maxUnpacked = 4 * DefaultLimit

func isMarker(key string) bool {
	return key == binaryKey || key == timeKey || key == pairsKey || key == packedKey
}

// numberTypes has the types of the numbers under each key. JSON does not tell them
// apart, and a consumer may refuse an integer for a float, or a float of another width.
type numberTypes map[string]uint8

const (
	hasInteger = 1 << iota
	hasFloat32
	hasFloat64
)

// unpacker writes msgpack that has been checked as JSON, in its order.
type unpacker struct {
	rest    []byte
	out     []byte
	numbers numberTypes
	odd     map[int]bool // see oddMaps
}

func msgpackToJSON(body []byte) ([]byte, numberTypes, error) {
	if len(body) > DefaultLimit {
		return nil, nil, ErrTooLarge
	}
	if _, err := check(body); err != nil {
		return nil, nil, err
	}
	u := unpacker{rest: body, numbers: numberTypes{}, odd: oddMaps(body)}
	u.value("")
	if len(u.out) > maxUnpacked {
		return nil, nil, ErrTooLarge
	}
	return u.out, u.numbers, nil
}

// oddMaps finds the maps that cannot be a JSON object, each by the number of bytes from its start to the end.
func oddMaps(rest []byte) map[int]bool {
	odd := map[int]bool{}
	var walk func() (isPlainKey bool)
	walk = func() bool {
		h, _ := readHead(rest) // it was checked
		code, place, data := rest[0], len(rest), rest[h.size:h.size+h.data]
		rest = rest[h.size+h.data:]
		for i := range h.values {
			if plain := walk(); !plain && i%2 == 0 && isMap(code) {
				odd[place] = true
			}
		}
		return msgpcode.IsString(code) && utf8.Valid(data) && !isMarker(string(data))
	}
	walk()
	return odd
}

func isMap(code byte) bool {
	return msgpcode.IsFixedMap(code) || code == msgpcode.Map16 || code == msgpcode.Map32
}

// value writes the next one, which is under key, and returns it if it is text.
func (u *unpacker) value(key string) (text string) {
	if len(u.out) > maxUnpacked {
		return ""
	}
	h, _ := readHead(u.rest) // it was checked
	code, odd, whole := u.rest[0], u.odd[len(u.rest)], u.rest[:h.size+h.data]
	data := whole[h.size:]
	u.rest = u.rest[len(whole):]
	switch {
	case isMap(code) && !odd:
		u.out = append(u.out, '{')
		for i := int64(0); i < h.values; i += 2 {
			u.comma(i)
			name := u.value("")
			u.out = append(u.out, ':')
			u.value(name)
		}
		u.out = append(u.out, '}')
	case odd:
		u.out = append(u.out, `{"`+pairsKey+`":`...)
		u.list(key, h.values)
		u.out = append(u.out, '}')
	case msgpcode.IsFixedArray(code), code == msgpcode.Array16, code == msgpcode.Array32:
		u.list(key, h.values)
	case msgpcode.IsString(code) && utf8.Valid(data):
		text = string(data)
		u.out = appendJSONString(u.out, text)
	case msgpcode.IsBin(code):
		u.marked(binaryKey, base64.StdEncoding.EncodeToString(data))
	case !u.scalar(key, whole, h):
		u.marked(packedKey, base64.StdEncoding.EncodeToString(whole))
	}
	return text
}

func (u *unpacker) comma(i int64) {
	if i > 0 {
		u.out = append(u.out, ',')
	}
}

func (u *unpacker) list(key string, n int64) {
	u.out = append(u.out, '[')
	for i := range n {
		u.comma(i)
		u.value(key)
	}
	u.out = append(u.out, ']')
}

func (u *unpacker) marked(marker, text string) {
	u.out = fmt.Appendf(u.out, `{"%s":"%s"}`, marker, text)
}

// scalar writes a number, a time, a boolean or nil, if whole is one that JSON can hold.
func (u *unpacker) scalar(key string, whole []byte, h head) bool {
	const timestampType = 0xff
	if msgpcode.IsString(whole[0]) || msgpcode.IsExt(whole[0]) && (whole[h.size-1] != timestampType || h.data > 12) {
		return false
	}
	var value any
	if msgpack.Unmarshal(whole, &value) != nil {
		return false
	}
	if t, ok := value.(time.Time); ok {
		text, err := t.UTC().MarshalText()
		if err == nil {
			u.marked(timeKey, string(text))
		}
		return err == nil
	}
	text, err := json.Marshal(value)
	if err != nil { // NaN or an infinity
		return false
	}
	switch value.(type) {
	case nil, bool:
	case float32, float64:
		if u.numbers[key] |= hasFloat32 << (whole[0] - msgpcode.Float); !bytes.ContainsAny(text, ".e") {
			text = append(text, ".0"...)
		}
	default:
		u.numbers[key] |= hasInteger
	}
	u.out = append(u.out, text...)
	return true
}

// appendJSONString leaves <, > and & as they are, so that a search finds them.
func appendJSONString(out []byte, text string) []byte {
	buffer := bytes.NewBuffer(out)
	encoder := json.NewEncoder(buffer)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(text) // text cannot fail
	return bytes.TrimSuffix(buffer.Bytes(), []byte("\n"))
}
