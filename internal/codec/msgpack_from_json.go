package codec

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"
	"github.com/vmihailenco/msgpack/v5"
)

// packer reverses an unpacker.
type packer struct {
	*msgpack.Encoder
	numbers numberTypes
}

// msgpackFromJSON packs valid JSON, with the types of numbers that original has.
func msgpackFromJSON(text, original []byte) ([]byte, error) {
	_, numbers, err := msgpackToJSON(original)
	if err != nil {
		return nil, err
	}
	var body bytes.Buffer
	err = packer{msgpack.NewEncoder(&body), numbers}.value("", gjson.ParseBytes(text), 0)
	return body.Bytes(), err
}

func (p packer) value(key string, v gjson.Result, depth int) error {
	switch v.Type {
	case gjson.String:
		return p.EncodeString(v.Str)
	case gjson.Number:
		return p.number(key, v.Raw)
	case gjson.JSON:
		if depth > maxDepth {
			return fmt.Errorf("it is nested more than %d deep", maxDepth)
		}
		return p.container(key, v, depth)
	default:
		return p.Encode(v.Value())
	}
}

func (p packer) container(key string, v gjson.Result, depth int) (err error) {
	var items []gjson.Result // of an object, its keys and values in turn
	isObject := v.IsObject()
	v.ForEach(func(name, item gjson.Result) bool {
		if isObject {
			items = append(items, name)
		}
		items = append(items, item)
		return true
	})
	switch {
	case !isObject:
		err = p.EncodeArrayLen(len(items))
	case len(items) != 2 || !isMarker(items[0].Str):
		err = p.EncodeMapLen(len(items) / 2)
	case items[0].Str != pairsKey:
		return p.marked(items[0].Str, items[1])
	default:
		if isObject, items = false, items[1].Array(); len(items)%2 != 0 {
			return fmt.Errorf("%q needs a value for every key", pairsKey)
		}
		err = p.EncodeMapLen(len(items) / 2)
	}
	for i := 0; i < len(items) && err == nil; i++ {
		if isObject && i%2 == 0 {
			key = items[i].Str
		}
		err = p.value(key, items[i], depth+1)
	}
	return err
}

func (p packer) marked(marker string, v gjson.Result) error {
	if marker == timeKey {
		t, err := time.Parse(time.RFC3339, v.Str)
		if err != nil {
			return fmt.Errorf("%q is %.40s: write a time such as \"2030-01-02T03:04:05Z\"", marker, v.Raw)
		}
		return p.EncodeTime(t)
	}
	data, err := base64.StdEncoding.AppendDecode([]byte{}, []byte(v.Str))
	if err != nil || v.Type != gjson.String {
		return fmt.Errorf("%q is %.40s: write base64", marker, v.Raw)
	}
	if marker == binaryKey {
		return p.EncodeBytes(data)
	}
	if _, err := check(data); err != nil {
		return fmt.Errorf("%q is not one msgpack value: %w", marker, err)
	}
	return p.Encode(msgpack.RawMessage(data))
}

func (p packer) number(key, text string) error {
	was := p.numbers[key]
	if !strings.ContainsAny(text, ".eE") && (was == 0 || was&hasInteger != 0) {
		if n, err := strconv.ParseInt(text, 10, 64); err == nil {
			return p.EncodeInt(n)
		}
		n, err := strconv.ParseUint(text, 10, 64)
		if err != nil {
			return fmt.Errorf("the integer %.40s is beyond msgpack's 64 bits", text)
		}
		return p.EncodeUint(n)
	}
	f, err := strconv.ParseFloat(text, 64)
	switch {
	case err != nil:
		return fmt.Errorf("the number %.40s is out of range", text)
	case was&(hasFloat32|hasFloat64) == hasFloat32 && math.Abs(f) <= math.MaxFloat32:
		return p.EncodeFloat32(float32(f))
	}
	return p.EncodeFloat64(f)
}
