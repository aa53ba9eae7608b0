// Package wiretest makes AMQP headers for tests.
package wiretest

import (
	"math"
	"strconv"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
	"pgregory.net/rapid"
)

// EveryType returns a header of each AMQP type, and the text that each reads as.
func EveryType() (amqp.Table, map[string]string) {
	headers, texts := amqp.Table{}, map[string]string{}
	for _, h := range []struct {
		name  string
		value any
		text  string
	}{
		{"string", "héllo", "héllo"},
		{"bytes", []byte("\x00\xff"), "\x00\xff"},
		{"bool", true, "true"},
		{"int8", int8(math.MinInt8), "-128"},
		{"uint8", uint8(math.MaxUint8), "255"},
		{"int16", int16(math.MinInt16), "-32768"},
		{"uint16", uint16(math.MaxUint16), "65535"},
		{"int32", int32(math.MinInt32), "-2147483648"},
		{"uint32", uint32(math.MaxUint32), "4294967295"},
		{"int64", int64(math.MinInt64), "-9223372036854775808"},
		{"float32", float32(0.1), "0.1"},
		{"float64", 1e21, "1000000000000000000000"},
		{"decimal", amqp.Decimal{Scale: 2, Value: 1250}, "12.50"},
		{"time", time.Unix(1700000000, 0), "2023-11-14T22:13:20Z"},
		{"void", nil, ""},
		{"array", []any{int32(1), "a", nil}, `[1,"a",null]`},
		{"table", amqp.Table{"b": []any{false}, "a": int64(2)}, `{"a":2,"b":[false]}`},
	} {
		headers[h.name], texts[h.name] = h.value, h.text
	}
	return headers, texts
}

// Numbered returns n small headers.
func Numbered(n int) amqp.Table {
	table := make(amqp.Table, n)
	for i := range n {
		table[strconv.Itoa(i)] = true
	}
	return table
}

// Text generates short strings, of which many are not UTF-8.
func Text() *rapid.Generator[string] {
	raw := rapid.Map(rapid.SliceOfN(rapid.Byte(), 0, 12), func(b []byte) string { return string(b) })
	return rapid.OneOf(raw, rapid.StringN(0, 12, 48))
}

// Table generates tables of every type, with at most depth levels inside.
func Table(depth int) *rapid.Generator[amqp.Table] {
	return rapid.Map(rapid.MapOfN(Text(), Value(depth), 0, 6), func(m map[string]any) amqp.Table { return m })
}

// Value generates a header's value, with at most depth levels inside.
func Value(depth int) *rapid.Generator[any] {
	kinds := []*rapid.Generator[any]{
		Text().AsAny(), rapid.Bool().AsAny(), rapid.Just[any](nil),
		rapid.Int8().AsAny(), rapid.Uint8().AsAny(), rapid.Int16().AsAny(), rapid.Uint16().AsAny(),
		rapid.Int32().AsAny(), rapid.Uint32().AsAny(), rapid.Int64().AsAny(),
		rapid.Float32().AsAny(), rapid.Float64().AsAny(), rapid.Make[amqp.Decimal]().AsAny(),
		rapid.Map(Text(), func(s string) any { return []byte(s) }),
		rapid.Map(rapid.Int64(), func(n int64) any { return time.Unix(n, 0) }),
	}
	if depth > 0 {
		kinds = append(kinds, Table(depth-1).AsAny(), rapid.SliceOfN(Value(depth-1), 1, 4).AsAny())
	}
	return rapid.OneOf(kinds...)
}
