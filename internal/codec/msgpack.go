package codec

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

const maxDepth = 1000

var errCutShort = errors.New("the body ends inside a value")

func decodeMsgpack(_ string, body []byte, into any) error {
	switch {
	case len(body) == 0:
		return errEmpty
	case len(body) == 1 && body[0] == msgpcode.Nil:
		return errNull
	}
	in, err := check(body)
	if err != nil {
		return err
	}
	dec := msgpack.NewDecoder(in)
	dec.SetCustomStructTag("json")
	return dec.Decode(into)
}

func encodeMsgpack(_ string, from any) ([]byte, error) {
	var body bytes.Buffer
	enc := msgpack.NewEncoder(&body)
	enc.SetCustomStructTag("json")
	enc.SetSortMapKeys(true)
	enc.UseCompactInts(true)
	if err := enc.Encode(from); err != nil {
		return nil, err
	}
	return body.Bytes(), nil
}

// checked is a body that holds exactly one value, of bounded depth, whose
// lengths are all true. The library allocates whatever a length claims and
// recurses without limit, and neither failure can be recovered from.
type checked struct {
	bytes.Reader
	extensions []int64 // where their data begins, ascending
}

// ReadByte is how the library reads a type code. Where it wants a map and finds
// an extension it would take the extension's unchecked data for that map.
func (c *checked) ReadByte() (byte, error) {
	if _, found := slices.BinarySearch(c.extensions, c.Size()-int64(c.Len())); found {
		return 0, errors.New("an extension, such as a time, is where a map should be")
	}
	return c.Reader.ReadByte()
}

func check(body []byte) (*checked, error) {
	c := new(checked)
	c.Reset(body)
	at := int64(0)
	for open := []int64{1}; len(open) > 0; { // how many values each open container still has
		last := len(open) - 1
		if open[last] == 0 {
			open = open[:last]
			continue
		}
		open[last]--
		h, err := readHead(body[at:])
		if err != nil {
			return nil, fmt.Errorf("at byte %d: %w", at, err)
		}
		if msgpcode.IsExt(body[at]) {
			c.extensions = append(c.extensions, at+h.size)
		}
		if at += h.size + h.data; at > int64(len(body)) {
			return nil, errCutShort
		}
		if h.values > 0 {
			if open = append(open, h.values); len(open) > maxDepth+1 {
				return nil, fmt.Errorf("the body is nested more than %d deep", maxDepth)
			}
		}
	}
	if extra := int64(len(body)) - at; extra > 0 {
		return nil, fmt.Errorf("%d bytes follow the first value", extra)
	}
	return c, nil
}

// head is the start of a value: its own size, and the bytes or values that follow.
type head struct{ size, data, values int64 }

func readHead(b []byte) (head, error) {
	if len(b) == 0 {
		return head{}, errCutShort
	}
	code := b[0]
	if h, ok := fixedHead(code); ok {
		return h, nil
	}
	var width int64
	switch code {
	case msgpcode.Str8, msgpcode.Bin8, msgpcode.Ext8:
		width = 1
	case msgpcode.Str16, msgpcode.Bin16, msgpcode.Ext16, msgpcode.Array16, msgpcode.Map16:
		width = 2
	case msgpcode.Str32, msgpcode.Bin32, msgpcode.Ext32, msgpcode.Array32, msgpcode.Map32:
		width = 4
	default:
		return head{}, fmt.Errorf("%#x is no msgpack type", code)
	}
	if int64(len(b)) <= width {
		return head{}, errCutShort
	}
	var n int64
	for _, digit := range b[1 : 1+width] {
		n = n<<8 | int64(digit)
	}
	switch {
	case code == msgpcode.Array16, code == msgpcode.Array32:
		return head{size: 1 + width, values: n}, nil
	case code == msgpcode.Map16, code == msgpcode.Map32:
		return head{size: 1 + width, values: 2 * n}, nil
	case msgpcode.IsExt(code):
		return head{size: 2 + width, data: n}, nil
	}
	return head{size: 1 + width, data: n}, nil
}

// fixedHead knows the types whose code alone gives their size.
func fixedHead(code byte) (head, bool) {
	switch {
	case msgpcode.IsFixedNum(code), code == msgpcode.Nil, code == msgpcode.False, code == msgpcode.True:
		return head{size: 1}, true
	case msgpcode.IsFixedMap(code):
		return head{size: 1, values: 2 * int64(code&msgpcode.FixedMapMask)}, true
	case msgpcode.IsFixedArray(code):
		return head{size: 1, values: int64(code & msgpcode.FixedArrayMask)}, true
	case msgpcode.IsFixedString(code):
		return head{size: 1, data: int64(code & msgpcode.FixedStrMask)}, true
	case msgpcode.IsFixedExt(code):
		return head{size: 2, data: 1 << (code - msgpcode.FixExt1)}, true
	case code == msgpcode.Float, code == msgpcode.Double:
		return head{size: 1, data: 4 << (code - msgpcode.Float)}, true
	case code >= msgpcode.Uint8 && code <= msgpcode.Int64: // four widths unsigned, then four signed
		return head{size: 1, data: 1 << ((code - msgpcode.Uint8) % 4)}, true
	}
	return head{}, false
}
