package codec_test

import (
	"encoding/json"
	"errors"
	"math/big"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/millrace-go/millrace/internal/codec"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type order struct {
	ID   int    `json:"order_id"`
	Name string `json:"name,omitempty"`
}

const (
	jsonType    = "application/json"
	msgpackType = "application/msgpack"
	textType    = "text/plain"
	bytesType   = "application/octet-stream"
)

func decodes[T any](t *testing.T, contentType, body string, want T) {
	t.Helper()
	got, err := codec.Decode[T](contentType, []byte(body))
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("Decode[%T](%q, %.60q) = %v, %v; want %v", want, contentType, body, got, err, want)
	}
}

func refuses[T any](t *testing.T, contentType, body, want string) {
	t.Helper()
	got, err := codec.Decode[T](contentType, []byte(body))
	if err == nil || !strings.Contains(err.Error(), want) || !reflect.ValueOf(&got).Elem().IsZero() {
		t.Errorf("Decode[%T](%q, %.60q) = %v, %v; want only an error with %q", got, contentType, body, got, err, want)
	}
}

func roundTrips[T any](t *testing.T, contentType string, value T) {
	t.Helper()
	body, err := codec.Encode(contentType, value)
	if err != nil {
		t.Errorf("Encode(%q, %v): %v", contentType, value, err)
		return
	}
	decodes(t, contentType, string(body), value)
}

func TestEverySpellingOfJSONIsRead(t *testing.T) {
	for _, contentType := range []string{
		"", " ", jsonType, "Application/JSON", "text/json", "application/cloudevents+json", " application/json ; charset=UTF-8",
		`application/json;Charset="utf8"`, "application/json;", "application/json; broken", `application/json; note="a\";charset=bogus"`,
	} {
		decodes(t, contentType, `{"order_id":7,"name":"Zoë"}`, order{7, "Zoë"})
	}
}

func TestByteSliceGetsTheRawBodyWhateverTheType(t *testing.T) {
	for _, contentType := range []string{"", jsonType, msgpackType, "text/plain; charset=bogus", "image/png"} {
		decodes(t, contentType, "\xef\xbb\xbf\xff", []byte("\xef\xbb\xbf\xff"))
		roundTrips(t, contentType, []byte("\xff"))
	}
}

func TestStringGetsTheBodyUnlessItIsLabelledJSON(t *testing.T) {
	decodes(t, "", `"a"`, `"a"`)
	decodes(t, bytesType, "\xff", "\xff")
	decodes(t, "TEXT/CSV", "", "")
	decodes(t, jsonType, `"a"`, "a")
}

func TestTextAndBytesGoIntoTypesThatCanHoldThem(t *testing.T) {
	type status string
	decodes(t, textType, "paid", status("paid"))
	decodes(t, textType, "127.0.0.1", netip.MustParseAddr("127.0.0.1"))
	decodes(t, textType, "12", big.NewInt(12))
	decodes(t, bytesType, "{", json.RawMessage("{"))
	refuses[netip.Addr](t, textType, "nowhere", "ParseAddr")
}

func TestJSONIsReadUnderTheLabelsThatProducersGiveIt(t *testing.T) {
	for _, label := range []string{
		textType, "text/plain; charset=utf-8", bytesType, bytesType + "; charset=binary", "binary/octet-stream", "text/x-json", "text/javascript",
		"application/x-www-form-urlencoded", "application/x-json", "json", `"application/json"`, `"application/json;charset=UTF-8"`,
	} {
		decodes(t, label, "\xef\xbb\xbf"+`{"order_id":7,"name":"Zoë"}`, order{7, "Zoë"})
		decodes(t, label, `{"order_id":7}`, &order{ID: 7})
		decodes(t, label, `{"a":1}`, map[string]int{"a": 1})
		decodes(t, label, `["a"]`, []string{"a"})
		decodes(t, label, "7\n", 7)
		roundTrips(t, label, order{7, "Zoë"})
		refuses[order](t, label, "order_id=7", "JSON")
		refuses[*order](t, label, "null", "null")
		refuses[order](t, label, "", "empty")
	}
	decodes(t, textType, `"a"`, `"a"`)
	decodes(t, textType, `"::1"`, netip.MustParseAddr("::1"))
	decodes(t, textType+"; charset=latin1", "{\"name\":\"Zo\xeb\"}", order{Name: "Zoë"})
}

func TestEmptyAndNullBodiesNeverBecomeZeroValues(t *testing.T) {
	for _, c := range []struct{ contentType, body, want string }{
		{"", "", "empty"},
		{jsonType, " \r\n", "empty"},
		{jsonType, "\xef\xbb\xbf", "empty"},
		{msgpackType, "", "empty"},
		{"", "null", "null"},
		{jsonType, "\xef\xbb\xbf null\n", "null"},
		{jsonType, "\xff\xfen\x00u\x00l\x00l\x00", "null"},
		{msgpackType, "\xc0", "null"},
	} {
		refuses[order](t, c.contentType, c.body, c.want)
		refuses[*order](t, c.contentType, c.body, c.want)
		refuses[map[string]any](t, c.contentType, c.body, c.want)
	}
	refuses[netip.Addr](t, textType, "", "empty")
}

func TestHalfDecodedValueIsNotReturned(t *testing.T) {
	refuses[order](t, jsonType, `{"order_id":7,"name":7}`, "name")
	refuses[order](t, jsonType, `{"order_id":7}{}`, "after top-level value")
}

func TestUnsupportedTypeIsNamedWithTheSupportedOnes(t *testing.T) {
	refuses[order](t, "application/xml", "<a/>", `"application/xml" is not supported: use application/json`)
	if _, err := codec.Encode("application/xml", order{}); err == nil || !strings.Contains(err.Error(), "application/xml") {
		t.Errorf("Encode: %v", err)
	}
}

type echo struct{}

var errEcho = errors.New("echo")

func (*echo) UnmarshalText(text []byte) error { return errors.Join(errEcho, errors.New(string(text))) }

func TestErrorsQuoteLittleAndEscapeIt(t *testing.T) {
	_, err := codec.Decode[echo](textType, []byte(strings.Repeat("\x1b[2J\n", 10_000)))
	if !errors.Is(err, errEcho) || len(err.Error()) > 300 || strings.ContainsAny(err.Error(), "\x1b\n") {
		t.Errorf("got %q", err)
	}
}

func TestWhatIsEncodedIsDecoded(t *testing.T) {
	for _, contentType := range []string{"", jsonType, msgpackType, jsonType + "; charset=utf-16", jsonType + "; charset=latin1"} {
		roundTrips(t, contentType, order{7, "Zoë"})
		roundTrips(t, contentType, &order{7, "Zoë"})
		roundTrips(t, contentType, "Zoë")
		roundTrips(t, contentType, map[string]int{"a": 1})
	}
	for _, contentType := range []string{textType, bytesType, textType + "; charset=UTF-32", textType + "; charset=utf-16le"} {
		roundTrips(t, contentType, "Zoë")
	}
	roundTrips(t, textType, big.NewInt(12))
	roundTrips(t, textType, netip.MustParseAddr("::1"))
}

func TestNilIsNeverEncodedAsNull(t *testing.T) {
	if body, err := codec.Encode(jsonType, []order(nil)); string(body) != "[]" {
		t.Errorf("a nil slice: %q, %v", body, err)
	}
	if body, err := codec.Encode(msgpackType, map[string]int(nil)); string(body) != "\x80" {
		t.Errorf("a nil map: %q, %v", body, err)
	}
	if body, err := codec.Encode(jsonType, (*order)(nil)); err == nil {
		t.Errorf("a nil pointer: %q", body)
	}
}

func TestEncodeRefusesWhatTheTypeCannotSay(t *testing.T) {
	for _, contentType := range []string{textType + "; charset=latin1", jsonType + "; charset=latin1", jsonType + "; charset=bogus"} {
		if body, err := codec.Encode(contentType, order{Name: "水"}); err == nil {
			t.Errorf("%s: got %q", contentType, body)
		}
	}
}
