package codec_test

import (
	"encoding/xml"
	"fmt"
	"strings"
	"testing"

	"google.golang.org/protobuf/cmd/protoc-gen-go/testdata/fieldnames"
	"google.golang.org/protobuf/types/known/typepb"

	"github.com/millrace-go/millrace/internal/codec"
	"github.com/millrace-go/millrace/internal/testrig"
)

func TestAUsersCodecIsGivenOnePointer(t *testing.T) {
	const own = "application/test-own"
	testrig.Must(t, codec.Register("Application/Test-Own",
		func(value any) ([]byte, error) { return xml.Marshal(value.(*order)) },
		func(body []byte, value any) error { return xml.Unmarshal(body, value.(*order)) }))
	for _, contentType := range []string{own, own + "; v=2", "application/vnd.shop+test-own"} {
		testrig.Must(t, codec.Check(contentType))
		roundTrips(t, contentType, order{7, "Zoë"})
		roundTrips(t, contentType, &order{7, "Zoë"})
	}
	_, err := codec.Encode[any](own, order{})
	testrig.Must(t, err)

	refuses[int](t, own, "<a/>", "panic")
	if _, err := codec.Encode(own, 7); !strings.Contains(fmt.Sprint(err), "panic") {
		t.Error(err)
	}
}

func TestAWrongCodecIsRefused(t *testing.T) {
	for _, contentType := range []string{"", "xml", "application/*", "application/xml; charset=utf-8"} {
		if codec.Register(contentType, xml.Marshal, xml.Unmarshal) == nil {
			t.Errorf("%q was accepted", contentType)
		}
	}
	if codec.Register("application/test-half", xml.Marshal, nil) == nil {
		t.Error("half a codec was accepted")
	}
}

// This package's tests do not link package router/protobuf.
func TestWithoutTheProtobufPackageTheErrorNamesIt(t *testing.T) {
	const fix = `import _ "github.com/millrace-go/millrace/router/protobuf"`
	for _, contentType := range []string{"application/x-protobuf", bytesType, ""} {
		refuses[*typepb.Field](t, contentType, "\x22\x01a", fix)
	}
	refuses[*typepb.Field](t, jsonType, `{"typeUrl":"a"}`, fix)
	refuses[*typepb.Field](t, jsonType, `{"kind":"TYPE_BOOL"}`, fix)
	refuses[*typepb.Type](t, "", `{"fields":[{"typeUrl":"a"}]}`, fix)
	refuses[*fieldnames.Message](t, jsonType, `{"oneof_no_conflict":"a"}`, fix)
	_, encoding := codec.Encode("application/protobuf", &typepb.Field{})
	for _, err := range []error{encoding, codec.Check("application/protobuf")} {
		if !strings.Contains(fmt.Sprint(err), fix) {
			t.Error(err)
		}
	}

	roundTrips(t, jsonType, &typepb.Field{TypeUrl: "a", Kind: typepb.Field_TYPE_BOOL})
	decodes(t, "", `{"type_url":"a","newer":1}`, &typepb.Field{TypeUrl: "a"})
}
