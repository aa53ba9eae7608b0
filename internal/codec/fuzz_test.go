package codec_test

import (
	"testing"
	"time"
	"unicode/utf8"

	"github.com/millrace-go/millrace/internal/codec"
)

type tree struct {
	Name     string         `json:"n"`
	At       time.Time      `json:"t"`
	Children []tree         `json:"c"`
	Labels   map[string]any `json:"l"`
}

func FuzzDecode(f *testing.F) {
	f.Add(jsonType, []byte(`{"n":"a","c":[{}],"l":{"a":[1]}}`))
	f.Add(`text/plain; a="\";"; charset=utf-16`, []byte("a\x00"))
	f.Add("text/json; charset=Shift_JIS", []byte("\"\x90\x85\""))
	f.Add("", []byte("\xff\xfe{\x00}\x00"))
	f.Fuzz(func(t *testing.T, contentType string, body []byte) {
		checkDecode(t, contentType, body)
		if text, err := codec.JSONText(contentType, body); err == nil && !utf8.Valid(text) {
			t.Errorf("JSONText gave %q", text)
		}
	})
}

func FuzzDecodeMsgpack(f *testing.F) {
	f.Add([]byte("\x84\xa1n\xa1a\xa1t\xd6\xff\x00\x00\x00\x01\xa1c\x91\x80\xa1l\x81\xa1a\x92\x01\xc0"))
	f.Add([]byte("\xd7\xff\x81\xa0\xdd\xff\xff\xff\xff\x00"))
	f.Fuzz(func(t *testing.T, body []byte) { checkDecode(t, msgpackType, body) })
}

func checkDecode(t *testing.T, contentType string, body []byte) {
	t.Helper()
	root, errTree := codec.Decode[*tree](contentType, body)
	if (root == nil) == (errTree == nil) {
		t.Errorf("got %v, %v", root, errTree)
	}
	_, errAny := codec.Decode[any](contentType, body)
	_, errMap := codec.Decode[map[string]any](contentType, body)
	_, errText := codec.Decode[string](contentType, body)
	for _, err := range []error{errTree, errAny, errMap, errText} {
		if err != nil && (len(err.Error()) > 1000 || !utf8.ValidString(err.Error())) {
			t.Errorf("the error is unfit for a log: %q", err)
		}
	}
}
