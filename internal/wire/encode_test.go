package wire_test

import (
	"math"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	amqp "github.com/rabbitmq/amqp091-go"
	"pgregory.net/rapid"

	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/internal/wire/wiretest"
)

func TestDecodeRestoresEveryTypeAndByte(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		table := wiretest.Table(2).Draw(t, "table")
		text := wire.Encode(table)
		if got, err := wire.Decode(text); err != nil || !reflect.DeepEqual(got, table) || !utf8.ValidString(text) {
			t.Fatalf("%q gave %#v, %v", text, got, err)
		}
	})
}

// Parked messages hold this form.
func TestEncodingDoesNotChange(t *testing.T) {
	const want = `{"a"[t"1"V"0"x"\xff"]"d"D"-254""f"d"4607182418800017408""i"I"7""s"S"é\"""t"{"at"T"5"}}`
	got := wire.Encode(amqp.Table{
		"a": []any{true, nil, []byte{0xff}}, "d": amqp.Decimal{Scale: 2, Value: -1}, "f": 1.0, "i": 7, "s": `é"`,
		"t": amqp.Table{"at": time.Unix(5, 0)},
	})
	if got != want {
		t.Errorf("got %s", got)
	}
}

func TestNotANumberSurvivesEncoding(t *testing.T) {
	got, err := wire.Decode(wire.Encode(amqp.Table{"n": math.NaN()}))
	if n, _ := got["n"].(float64); err != nil || !math.IsNaN(n) {
		t.Errorf("got %v, %v", got, err)
	}
}

func nested(depth int) string {
	return `{"k"` + strings.Repeat("[", depth) + strings.Repeat("]", depth) + "}"
}

func long(items int) string { return `{"k"[` + strings.Repeat(`V"0"`, items) + "]}" }

func TestDecodeRefusesGarbageAndWhatAConsumerCouldNotRead(t *testing.T) {
	for _, text := range []string{
		"", "{", "[]", "{}x", `{"k"}`, `{"k"?"1"}`, `{"k"I"one"}`, `{"k"S"open}`, `{k}`,
		`{"` + strings.Repeat("k", 256) + `"V"0"}`, nested(33), nested(1 << 20), long(8193),
		wire.Encode(amqp.Table{"wide": wiretest.Numbered(8193)}),
	} {
		if _, err := wire.Decode(text); err == nil {
			t.Errorf("accepted %.50q, of %d bytes", text, len(text))
		}
	}
	for _, text := range []string{nested(32), long(8192), wire.Encode(wiretest.Numbered(9000))} {
		if _, err := wire.Decode(text); err != nil {
			t.Errorf("refused %.50q", text)
		}
	}
}

func FuzzDecode(f *testing.F) {
	headers, _ := wiretest.EveryType()
	f.Add(wire.Encode(headers))
	f.Add(nested(32))
	f.Fuzz(func(t *testing.T, text string) {
		table, err := wire.Decode(text)
		if err != nil {
			return
		}
		if err := table.Validate(); err != nil {
			t.Fatal(err)
		}
		canonical := wire.Encode(table)
		if again, err := wire.Decode(canonical); err != nil || wire.Encode(again) != canonical {
			t.Fatalf("%q does not read back: %v", canonical, err)
		}
	})
}
