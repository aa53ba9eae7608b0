package middleware_test

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
)

const orderSchema = `{
	"$schema": "https://json-schema.org/draft/2020-12/schema",
	"type": "object", "required": ["id"],
	"properties": {"id": {"$ref": "#/$defs/id"}},
	"$defs": {"id": {"type": "integer", "minimum": 1}}
}`

func nested(depth int, inner string) string {
	return strings.Repeat("[", depth) + inner + strings.Repeat("]", depth)
}

func TestPoisonGuardParksWhatItRefusesWithoutARetry(t *testing.T) {
	type config = middleware.PoisonConfig
	isJSON, schema := config{JSON: true}, config{Schema: []byte(orderSchema)}
	for name, c := range map[string]struct {
		config      config
		body, cause string // no cause: it passes
	}{
		"anything by default":   {config{}, "\x00", ""},
		"16 MiB":                {config{}, strings.Repeat("x", 16<<20), ""},
		"a byte more":           {config{}, strings.Repeat("x", 16<<20+1), "over the limit of 16777216"},
		"a limit of its own":    {config{MaxBytes: 2, JSON: true}, "{{{", "3 bytes long"},
		"an object":             {isJSON, "\r\n{\"a\": \"\\u0000\"}\r\n", ""},
		"a scalar":              {isJSON, "0", ""},
		"a byte-order mark":     {isJSON, "\xef\xbb\xbf{}", ""},
		"UTF-16":                {isJSON, "\xff\xfe{\x00}\x00", ""},
		"empty":                 {isJSON, "", "empty"},
		"blank":                 {isJSON, "\xef\xbb\xbf \n", "empty"},
		"null":                  {isJSON, " null\n", "null"},
		"NUL after":             {isJSON, "{}\x00", "not JSON"},
		"NUL inside":            {isJSON, "\"a\x00\"", "not JSON"},
		"cut short":             {isJSON, `{"a":`, "not JSON, at byte 5"},
		"two values":            {isJSON, "{}{}", "not JSON, at byte"},
		"not UTF-8":             {isJSON, "\"\xe9\"", "not JSON"},
		"deep":                  {isJSON, nested(10_000, ""), ""},
		"too deep":              {isJSON, nested(10_001, ""), "depth"},
		"meets the schema":      {schema, "\xef\xbb\xbf" + `{"id": 9007199254740993}`, ""},
		"a schema with a mark":  {config{Schema: []byte("\xef\xbb\xbf" + orderSchema)}, `{"id": 1}`, ""},
		"a field is missing":    {schema, `{}`, "missing property 'id'"},
		"a field is wrong":      {schema, `{"id": "7"}`, "/id"},
		"a string is no number": {config{Schema: []byte(`{"uniqueItems": true}`)}, `["1", 1]`, ""},
		"a schema needs JSON":   {schema, `id=1`, "not JSON"},
		"a costly number":       {schema, `{"id": 1e999999999}`, "exponent"},
		"deep for a schema":     {config{Schema: []byte("{}")}, nested(128, "1"), ""},
		"too deep for one":      {config{Schema: []byte("{}")}, nested(128, "{}"), "over 128 deep"},
		"the check passes":      {config{Check: func(*message.Message) error { return nil }}, "", ""},
		"the check fails":       {config{Check: func(*message.Message) error { return errBoom }}, "", "boom"},
		"the check panics":      {config{Check: func(*message.Message) error { panic("oops") }}, "", "panic: oops"},
	} {
		timedCase(t, name, func(t *testing.T, w *world) {
			w.config.Poison = c.config
			d := order("a")
			d.Body = []byte(c.body)
			w.run(w.wrap(returning(nil)), d)
			if c.cause == "" {
				equal(t, "calls", w.calls.Len(), 1)
				same(t, "offers", w.offers.All())
				return
			}
			equal(t, "calls", w.calls.Len(), 0)
			same(t, "offers", w.offers.All(), dlq)
			msg, failure := w.parked()
			contains(t, failure.Error, c.cause)
			equal(t, "reason", failure.Reason, millrace.ReasonMalformed)
			equal(t, "category", failure.Category, millrace.CategoryData)
			equal(t, "the body is kept", bytes.Equal(msg.Payload, d.Body), true)
		})
	}
}

func TestSmallDeepBodyCannotMakeTheSchemaCostly(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Poison.Schema = []byte(`{"type": "array", "items": {"$ref": "#"}}`)
		d := order("a")
		d.Body = []byte(nested(3000, "1"))
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		w.run(w.wrap(returning(nil)), d)
		runtime.ReadMemStats(&after)
		w.parked()
		if spent := after.TotalAlloc - before.TotalAlloc; spent > 20<<20 {
			t.Errorf("a body of %d bytes cost %d MiB", len(d.Body), spent>>20)
		}
	})
}

func TestSchemaFetchesNothing(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the schema was fetched") }))
	defer server.Close()
	file := filepath.Join(t.TempDir(), "schema.json")
	must(t, os.WriteFile(file, []byte("{}"), 0o600))
	for _, schema := range []string{`{"$ref": "` + server.URL + `"}`, `{"$schema": "` + server.URL + `"}`, `{"$ref": "file://` + file + `"}`} {
		_, err := middleware.PoisonGuard(middleware.Config{Poison: middleware.PoisonConfig{Schema: []byte(schema), Strategy: middleware.PoisonDrop}})
		if err == nil {
			t.Fatalf("%s was accepted", schema)
		}
		contains(t, err.Error(), "not fetched")
	}
}

func TestPoisonStrategies(t *testing.T) {
	for name, c := range map[string]struct {
		strategy middleware.PoisonStrategy
		ours     bool
		want     millrace.EventKind
	}{
		"drop":                           {middleware.PoisonDrop, false, millrace.EventDropped},
		"reject":                         {middleware.PoisonReject, true, millrace.EventRejected},
		"reject with another subscriber": {middleware.PoisonReject, false, millrace.EventParked},
	} {
		timedCase(t, name, func(t *testing.T, w *world) {
			w.config.Poison = middleware.PoisonConfig{MaxBytes: 1, Strategy: c.strategy}
			subscriber := controlled("a")
			if !c.ours {
				subscriber.msg = read(order("a"))
			}
			equal(t, "acked", w.deliver(w.wrap(returning(nil)), subscriber.msg), true)
			equal(t, "calls", w.calls.Len(), 0)
			equal(t, "events", w.count(c.want), 1)
			equal(t, "rejected", subscriber.rejected.Load(), c.want == millrace.EventRejected)
			equal(t, "parked", len(w.takeDead()) == 1, c.want == millrace.EventParked)
		})
	}
}
