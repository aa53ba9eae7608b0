package codec_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/codec"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/internal/wire"
)

const zoe = `{"order_id":7,"name":"Zoë"}`

var pack = testrig.Compress

func delivered(contentType, encoding string, body []byte) *message.Message {
	msg := new(message.Message)
	wire.Unmarshal(&amqp.Delivery{ContentType: contentType, ContentEncoding: encoding, Body: body}, msg)
	return msg
}

func reads[T any](t *testing.T, msg *message.Message, want T) {
	t.Helper()
	if got, _, err := codec.DecodeMessage[T](msg); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%q: got %.60v, %v; want %.60v", msg.Metadata[wire.MetadataArrived], got, err, want)
	}
}

func cannotRead[T any](t *testing.T, msg *message.Message, want string) {
	t.Helper()
	if got, _, err := codec.DecodeMessage[T](msg); !strings.Contains(fmt.Sprint(err), want) {
		t.Errorf("%q: got %.60v, %v; want an error with %q", msg.Metadata[wire.MetadataArrived], got, err, want)
	}
}

func TestEveryContentEncodingIsUndone(t *testing.T) {
	gzipped := pack("gzip", zoe)
	for _, c := range []struct {
		label string
		body  []byte
	}{
		{"gzip", gzipped},
		{" X-GZip ", gzipped},
		{"gzip:UTF-8", gzipped},
		{"gzip, UTF-8", gzipped},
		{"identity, gzip", gzipped},
		{"application/gzip", gzipped},
		{"gzip", slices.Concat(pack("gzip", zoe[:9]), pack("gzip", zoe[9:]))},
		{"gzip", pack("deflate", zoe)},
		{"Deflate", pack("deflate", zoe)},
		{"deflate", pack("raw deflate", zoe)},
		{"ZSTD", pack("zstd", zoe)},
		{"zstd", slices.Concat([]byte("\x50\x2a\x4d\x18\x01\x00\x00\x00x"), pack("zstd", zoe[:9]), pack("zstd", zoe[9:]))},
		{"deflate, zstd", pack("zstd", string(pack("raw deflate", zoe)))},
	} {
		msg := delivered(jsonType, c.label, c.body)
		reads(t, msg, order{7, "Zoë"})
		reads(t, msg, json.RawMessage(zoe))
		reads(t, msg, c.body) // for programs that decompress by themselves
		reads(t, delivered("", c.label, c.body), zoe)
	}
	reads(t, delivered(textType, "gzip", nil), "")
}

func TestWhatIsNoCompressionInTheContentEncodingDoesNoHarm(t *testing.T) {
	for _, label := range []string{"UTF-8", "utf8", "binary", "identity", "8bit", "us-ascii", "ISO-8859-1", "charset=utf-8", jsonType, "json", "text/plain"} {
		reads(t, delivered(jsonType, label, []byte(zoe)), order{7, "Zoë"})
		reads(t, delivered(textType, label, []byte("Zoë")), "Zoë")
		reads(t, delivered(msgpackType, label, []byte("\x81\xa8order_id\x07")), order{ID: 7})
	}
	for _, label := range []string{"gzip", "deflate", "UTF-16", "v2"} {
		reads(t, delivered(jsonType, label, []byte(zoe)), order{7, "Zoë"})
	}
	reads(t, delivered(bytesType, "utf-8", []byte("\xff")), "\xff")
}

func TestACharsetInTheContentEncodingIsHonoured(t *testing.T) {
	for _, contentType := range []string{"", textType, bytesType} {
		reads(t, delivered(contentType, "ISO-8859-1", []byte("Zo\xeb")), "Zoë")
		reads(t, delivered(contentType, "UTF-16LE", []byte("-N")), "中")
		reads(t, delivered(contentType, "gzip:windows-1252", pack("gzip", "{\"name\":\"\x80\"}")), order{Name: "€"})
	}
	reads(t, delivered(textType+"; charset=koi8-r", "latin1", []byte("\xd1")), "я")
}

func TestABodyThatAMiddlewareHasDecodedIsNotDecodedAgain(t *testing.T) {
	for _, label := range []string{"gzip", "deflate", "br", "gzip, aes"} {
		msg := delivered(textType, label, pack("gzip", "hello"))
		msg.Payload = []byte("hello")
		reads(t, msg, "hello")
	}
}

func TestABodyThatCannotBeDecompressedIsAnErrorThatSaysWhy(t *testing.T) {
	for _, label := range []string{"br", "LZ4", "gzip, snappy", "base64", "rot13"} {
		cannotRead[string](t, delivered("", label, []byte("1234")), fmt.Sprintf("%q is not supported", strings.ToLower(strings.TrimPrefix(label, "gzip, "))))
	}
	cannotRead[order](t, delivered("", "br", []byte(zoe)), `"br" is not supported`)
	for _, encoding := range []string{"gzip", "deflate", "raw deflate", "zstd"} {
		label, body := strings.TrimPrefix(encoding, "raw "), pack(encoding, zoe)
		for n := 1; n < len(body); n++ {
			cannotRead[string](t, delivered("", label, body[:n]), "cannot be decompressed")
		}
		cannotRead[string](t, delivered("", label, append(body, "more"...)), "cannot be decompressed")
		cannotRead[string](t, delivered("", label, []byte("plain")), "cannot be decompressed")
	}
	body := []byte(zoe)
	for range 4 {
		body = pack("gzip", string(body))
	}
	cannotRead[order](t, delivered("", "gzip,gzip,gzip,gzip", body), "over 3 compressions")
}

func TestACompressedBodyWithoutALabelIsNamed(t *testing.T) {
	for _, encoding := range []string{"gzip", "deflate", "zstd"} {
		for _, contentType := range []string{"", jsonType, textType, bytesType, msgpackType, "application/gzip"} {
			cannotRead[order](t, delivered(contentType, "utf-8", pack(encoding, zoe)), "compressed with "+encoding)
		}
		cannotRead[string](t, delivered(textType, "", pack(encoding, zoe)), "compressed with "+encoding)
	}
	cannotRead[string](t, delivered("", "", pack("gzip", zoe)), "compressed with gzip")
	reads(t, delivered("", "", []byte("x^2")), "x^2")
}

func TestTheLimitAppliesToWhatComesOut(t *testing.T) {
	for _, encoding := range []string{"gzip", "deflate", "zstd"} {
		for _, limit := range []int{100, 1 << 20, 1<<20 + 1} {
			text := strings.Repeat("x", limit)
			fits, over := delivered("", encoding, pack(encoding, text)), delivered("", encoding, pack(encoding, text+"x"))
			fits.SetContext(codec.WithLimit(t.Context(), limit))
			over.SetContext(fits.Context())
			reads(t, fits, text)
			cannotRead[string](t, over, fmt.Sprintf("over the limit of %d bytes", limit))
		}
	}
}

func TestABombCostsLittleMemory(t *testing.T) {
	mebibyte := string(make([]byte, 1<<20))
	for name, c := range map[string]struct {
		encoding string
		body     []byte
	}{
		"gzip":           {"gzip", bytes.Repeat(pack("gzip", mebibyte), 1024)},
		"zstd":           {"zstd", bytes.Repeat(pack("zstd", mebibyte), 1024)},
		"a large window": {"zstd", []byte("\x28\xb5\x2f\xfd\x00\x98\x09\x00\x00x")},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := codec.Read(delivered("", c.encoding, c.body))
		runtime.ReadMemStats(&after)
		if spent := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, codec.ErrTooLarge) || spent > 20<<20 {
			t.Errorf("%s: %d MiB: %v", name, spent>>20, err)
		} else {
			t.Logf("%s: %d KiB", name, spent>>10)
		}
	}
}

func TestWhatIsCompressedIsReadBack(t *testing.T) {
	for _, encoding := range []string{"gzip", "Deflate", "zstd"} {
		c := codec.Compression{Encoding: encoding}
		for size, want := range map[int]string{1023: "", 1024: strings.ToLower(encoding), 3 << 20: strings.ToLower(encoding)} {
			text := strings.Repeat("x", size)
			body, label := c.Apply([]byte(text))
			if reads(t, delivered("", label, body), text); label != want {
				t.Errorf("%d bytes got %q", size, label)
			}
		}
		c.MinBytes = 1
		for _, body := range [][]byte{[]byte("no gain"), bytes.Repeat(pack("gzip", zoe), 100)} {
			if _, label := c.Apply(body); label != "" {
				t.Errorf("%.20q got %q", body, label)
			}
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, encoding := range []string{"gzip", "deflate", "zstd"} {
		f.Add(encoding+":latin1", pack(encoding, zoe))
	}
	f.Fuzz(func(t *testing.T, encoding string, body []byte) {
		msg := delivered("", encoding, body)
		msg.SetContext(codec.WithLimit(t.Context(), 4096))
		if got, err := codec.Read(msg); len(got.Data) > max(len(body), 4096) || len(fmt.Sprint(err)) > 1000 {
			t.Errorf("%d bytes, %v", len(got.Data), err)
		}
	})
}

func TestACompressionThatOnlyAHeaderNamesIsUndone(t *testing.T) {
	celery := delivered("application/json", "utf-8", pack("deflate", `{"name":"é"}`))
	celery.Metadata["compression"] = "application/x-gzip"
	reads(t, celery, order{Name: "é"})

	http := delivered("", "", pack("gzip", "text"))
	http.Metadata["Content-Encoding"] = "gzip"
	reads(t, http, "text")
	http.Payload = []byte("a middleware has decompressed it")
	reads(t, http, string(http.Payload))
}
