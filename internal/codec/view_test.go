package codec

import (
	"bytes"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/vmihailenco/msgpack/v5"
)

func viewOfBody(contentType, encoding string, body []byte) (View, error) {
	msg := message.NewMessage("", body)
	msg.Metadata["_amqp_content_type"], msg.Metadata["_amqp_content_encoding"] = contentType, encoding
	return ViewOf(msg)
}

func compressedAs(compression, text string) []byte {
	body, _ := compress(compression, []byte(text))
	return body
}

func TestABodyIsViewedAsTextAndAnEditGoesBackInItsForm(t *testing.T) {
	const text, packed, wide = `{"a":"é"}`, "\x81\xa1a\xa2é", "{\x00\"\x00a\x00\"\x00:\x00\"\x00\xe9\x00\"\x00}\x00"
	for _, c := range []struct {
		contentType, encoding string
		body                  []byte
		form                  string
	}{
		{"", "", []byte(text), "JSON"},
		{"", "gzip", []byte(text), "JSON"},
		{"", "", []byte(utf8Mark + text), "JSON"},
		{JSONType, "gzip, UTF-8", compressedAs("gzip", text), "gzip, JSON"},
		{"", "", compressedAs("zstd", text), "zstd, JSON"},
		{"", "", compressedAs("deflate", text), "deflate, JSON"},
		{"", "deflate", compressedAs(rawDeflate, text), "raw deflate, JSON"},
		{"application/x-msgpack", "binary", []byte(packed), "msgpack"},
		{"", "", compressedAs("gzip", packed), "gzip, msgpack"},
		{"", "", []byte("\xff\xfe" + wide), "UTF-16LE, JSON"},
		{JSONType, "", []byte(wide), "UTF-16LE, JSON"},
		{JSONType, "ISO-8859-1", []byte("{\"a\":\"\xe9\"}"), "ISO-8859-1, JSON"},
	} {
		v, err := viewOfBody(c.contentType, c.encoding, c.body)
		if err != nil || string(v.Text) != text || v.Form() != c.form {
			t.Errorf("%s: %q as %s, %v", c.form, v.Text, v.Form(), err)
			continue
		}
		if body, err := v.Encode([]byte(utf8Mark + text)); err != nil || !bytes.Equal(body, c.body) {
			t.Errorf("%s: back as %q, %v", c.form, body, err)
		}
		if _, err := v.Encode([]byte("{\n\"a\":1,}")); err == nil || !strings.Contains(err.Error(), "line 2, column 7") {
			t.Errorf("%s: %v", c.form, err)
		}
	}
}

func TestWhatIsNoTextSaysWhatItIs(t *testing.T) {
	for want, body := range map[string][]byte{
		"binary": {0x93, 1, 0xff}, "gzip, binary": compressedAs("gzip", "\xff"), "gzip, damaged": compressedAs("gzip", "text")[:15],
		"zstd, over 16 MiB when decompressed": compressedAs("zstd", strings.Repeat("0", DefaultLimit+1)),
	} {
		if _, err := viewOfBody("", "", body); err == nil || err.Error() != want {
			t.Errorf("%s: %v", want, err)
		}
	}
}

func TestABodyThatIsNoTextCanBeReplaced(t *testing.T) {
	for _, c := range [][4]string{ // content type, original, edit, result
		{"", "\xff", "\xfe", "\xfe"},
		{JSONType, "\"\xe9\"", `"é"`, `"é"`},
		{"application/msgpack", "\x92\x01", "[1,2]", "\x92\x01\x02"},
		{JSONType, "\x1f\x8b", "{}", string(compressedAs("gzip", "{}"))},
	} {
		v, unreadable := viewOfBody(c[0], "", []byte(c[1]))
		if body, err := v.Encode([]byte(c[2])); unreadable == nil || err != nil || string(body) != c[3] {
			t.Errorf("%q: %q, %v", c, body, err)
		}
	}
}

func TestMsgpackKeepsItsOrderAndTypesThroughAnEdit(t *testing.T) {
	type order struct {
		Z     string
		Price float64
		Rate  float32
		Big   uint64
		Bytes []byte
		At    time.Time
		ByID  map[int8]string
		Trap  map[string]bool
		Odd   []any
	}
	body, _ := encodeMsgpack("", order{"<&>", 2, 0.1, math.MaxUint64, []byte{1}, time.Unix(1, 5), map[int8]string{1: "a"}, map[string]bool{binaryKey: true}, []any{nil, math.Inf(1), "\xff"}})
	v, err := viewOfBody("", "", body)
	const want = `{"Z":"<&>","Price":2.0,"Rate":0.1,"Big":18446744073709551615,"Bytes":{"$binary":"AQ=="},"At":{"$time":"1970-01-01T00:00:01.000000005Z"},` +
		`"ByID":{"$pairs":[1,"a"]},"Trap":{"$pairs":["$binary",true]},"Odd":[null,{"$msgpack":"y3/wAAAAAAAA"},{"$msgpack":"of8="}]}`
	if err != nil || string(v.Text) != want {
		t.Fatalf("%s, %v", v.Text, err)
	}
	if back, err := v.Encode([]byte(strings.Replace(want, "2.0", "2", 1))); err != nil || !bytes.Equal(back, body) {
		t.Errorf("%x, %v; want %x", back, err, body)
	}
}

func FuzzView(f *testing.F) {
	seed, _ := msgpack.Marshal([]any{map[int]any{1: 1.5}, time.Unix(1, 0), []byte{1}, "a"})
	f.Add(seed)
	f.Add([]byte("\xff\xfea\x00"))
	f.Fuzz(func(t *testing.T, body []byte) {
		if v, err := viewOfBody("", "", body); err == nil && v.IsMsgpack() {
			if _, err := v.Encode(v.Text); err != nil && !strings.Contains(err.Error(), "deep") {
				t.Fatalf("%s: %v", v.Text, err)
			}
		}
	})
}
