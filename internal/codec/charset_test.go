package codec_test

import (
	"testing"

	"github.com/millrace-go/millrace/internal/codec"
)

func TestCharsetsAndMarksGiveTheSameText(t *testing.T) {
	for _, c := range []struct{ parameter, body string }{
		{"", "\xef\xbb\xbf\"\xc3\xab\""},
		{"", "\xff\xfe\"\x00\xeb\x00\"\x00"},
		{"", "\xfe\xff\x00\"\x00\xeb\x00\""},
		{"", "\xff\xfe\x00\x00\"\x00\x00\x00\xeb\x00\x00\x00\"\x00\x00\x00"},
		{"; charset=latin1", "\xef\xbb\xbf\"\xc3\xab\""}, // the mark wins
		{"; charset=UTF-16", "\"\x00\xeb\x00\"\x00"},
		{"; charset=utf-16", "\x00\"\x00\xeb\x00\""},
		{"; charset=UTF-16LE", "\"\x00\xeb\x00\"\x00"},
		{`; v=1; charset="ISO-8859-1"`, "\"\xeb\""},
		{"; charset=latin-1", "\"\xeb\""},
		{"; charset=Windows-1252", "\"\xeb\""},
		{"; charset=cp1252", "\"\xeb\""},
	} {
		decodes(t, jsonType+c.parameter, c.body, "ë")
		decodes(t, textType+c.parameter, c.body, `"ë"`)
	}
	decodes(t, textType+"; charset=Shift_JIS", "\x90\x85", "水")
	decodes(t, textType, "\xff\xfe\xfd\xff", "\ufffd")
}

func TestBytesThatAreNotInTheCharsetAreRefusedNotReplaced(t *testing.T) {
	refuses[order](t, jsonType, "{\"name\":\"Zo\xeb\"}", "byte 11 of the body, 0xeb, is not UTF-8")
	refuses[string](t, textType, "\xff\xfea\x00b", `not valid in the charset "utf-16le"`)
	refuses[string](t, textType, "\xff\xfe\x00\xd8a\x00", `not valid in the charset "utf-16le"`)
	refuses[string](t, textType+"; charset=us-ascii", "\xeb", "not valid")
	refuses[string](t, textType+"; charset=utf-16", "\x34\x6c", "no byte-order mark")
}

func TestUnknownCharsetIsNamed(t *testing.T) {
	refuses[order](t, jsonType+"; charset=klingon", "{}", `"klingon" is unknown`)
	refuses[order](t, jsonType+"; charset=ISO-2022-KR", "{}", `"ISO-2022-KR" is unknown`)
}

func TestUTF8IsNeitherCopiedNorAllocatedFor(t *testing.T) {
	body := []byte("\xef\xbb\xbf{\"name\":\"Zoë\"}")
	for _, contentType := range []string{"", jsonType, `Application/JSON; charset="UTF-8"`} {
		for _, in := range [][]byte{body, codec.TrimBOM(body)} {
			var text []byte
			allocations := testing.AllocsPerRun(10, func() { text, _ = codec.JSONText(contentType, in) })
			if allocations != 0 || len(text) != len(body)-3 || &text[0] != &body[3] {
				t.Errorf("%q: %v allocations, text %q", contentType, allocations, text)
			}
		}
	}
}
