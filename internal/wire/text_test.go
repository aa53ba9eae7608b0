package wire_test

import (
	"encoding/json"
	"math"
	"reflect"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
	"pgregory.net/rapid"

	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/internal/wire/wiretest"
)

func TestOddValuesHaveAText(t *testing.T) {
	for want, value := range map[string]any{
		"1700000000000":  time.Unix(1700000000000, 0),
		"-1":             time.Unix(-1, 0),
		"-0.005":         amqp.Decimal{Scale: 3, Value: -5},
		`["NaN","+Inf"]`: []any{math.NaN(), math.Inf(1)},
		"[]":             []any(nil),
		`["1"]`:          []any{[]byte("1")},
	} {
		if got := wire.Text(value); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestEveryTableReadsAsJSON(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		if text := wire.Text(wiretest.Table(2).Draw(t, "table")); !json.Valid([]byte(text)) {
			t.Fatalf("got %q", text)
		}
	})
}

func TestCountReadsNumbersAndSurvivesGarbage(t *testing.T) {
	for text, want := range map[string]int{
		"3": 3, " 3\n": 3, "+3": 3, "3.0": 3, "2.1": 3, "3e0": 3,
		"": 0, "three": 0, "-3": 0, "NaN": 0, "-Inf": 0, "[3]": 0, "true": 0, "\x00": 0,
		"9223372036854775808": wire.MaxCount, "1e999": wire.MaxCount, "Inf": wire.MaxCount,
	} {
		if got := wire.Count(text); got != want {
			t.Errorf("%q: got %d, want %d", text, got, want)
		}
	}
}

func TestDeathsSkipWhatHasTheWrongShape(t *testing.T) {
	at := time.Unix(5, 0)
	got := wire.Deaths(amqp.Table{"x-death": []any{
		amqp.Table{"queue": "q", "reason": "rejected", "exchange": "e", "routing-keys": []any{"k", "cc"}, "count": int64(2), "time": at},
		"garbage", nil,
		amqp.Table{"count": int64(-1), "routing-keys": "k", "time": "now"},
	}})
	if want := []wire.Death{{Queue: "q", Reason: wire.Rejected, Exchange: "e", Key: "k", Count: 2, Time: at}, {}}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
	if got := wire.Deaths(amqp.Table{"x-death": "garbage"}); got != nil {
		t.Errorf("got %+v", got)
	}
}

func TestOriginReadsBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		origin := rapid.Make[wire.Origin]().Draw(t, "origin")
		if got, ok := wire.ParseOrigin(origin.String()); !ok || got != origin {
			t.Fatalf("got %+v", got)
		}
	})
}

// FuzzMetadata covers the two parsers of a single metadata value.
func FuzzMetadata(f *testing.F) {
	f.Add("2.5e3")
	f.Add(wire.Origin{ID: "id", Exchange: "shop", Key: "a,b", IDInHeader: true}.String())
	f.Fuzz(func(t *testing.T, text string) {
		if n := wire.Count(text); n < 0 || n > wire.MaxCount {
			t.Fatalf("Count gave %d", n)
		}
		if origin, ok := wire.ParseOrigin(text); ok {
			if again, _ := wire.ParseOrigin(origin.String()); again != origin {
				t.Fatalf("%+v became %+v", origin, again)
			}
		}
	})
}
