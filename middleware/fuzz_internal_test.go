package middleware

import (
	"encoding/json"
	"maps"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/millrace-go/millrace/internal/codec"
)

func FuzzReadProgress(f *testing.F) {
	for _, seed := range []string{"", "null", `{"a":"","b":"boom"}`, `{"a":1}`, `{"a":null}`, "{\"\xff\":\"\"}"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		p := readProgress(text)
		if p == nil || len(p) > 0 && !json.Valid([]byte(text)) {
			t.Fatalf("read %#v", p)
		}
		if again := readProgress(p.String()); !maps.Equal(again, p) {
			t.Fatalf("%v is read back as %v", p, again)
		}
	})
}

func FuzzJSONCheck(f *testing.F) {
	syntax := &jsonCheck{}
	schema, err := newJSONCheck([]byte(`{"type": ["object", "array", "number"], "multipleOf": 0.5,
		"uniqueItems": true, "items": {"$ref": "#"}, "additionalProperties": {"$ref": "#"}}`))
	if err != nil {
		f.Fatal(err)
	}
	for _, seed := range []string{"", "null", `{"a":[1,2.5e3,{}]}`, "\xef\xbb\xbf[]", "\xff\xfe1\x00", "1e-99999"} {
		f.Add("", []byte(seed))
	}
	f.Add("application/json; charset=latin1", []byte("{\"\xe9\":1}"))
	f.Fuzz(func(t *testing.T, contentType string, body []byte) {
		msg := codec.Body{ContentType: contentType, Data: body}
		passes := syntax.check(msg) == nil
		if schema.check(msg) == nil && !passes {
			t.Fatal("it meets the schema but is not JSON")
		}
		plain := utf8.Valid(body) && json.Valid(body) && strings.TrimSpace(string(body)) != "null"
		if contentType == "" && len(body) > 0 && body[0] > 0 && body[0] < utf8.RuneSelf && passes != plain {
			t.Fatalf("passes = %v, but plain JSON = %v", passes, plain)
		}
	})
}
