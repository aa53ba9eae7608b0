package protobuf_test

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/components/cqrs"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"
	"google.golang.org/protobuf/cmd/protoc-gen-go/testdata/fieldnames"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"
	"google.golang.org/protobuf/types/known/typepb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/codec"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/protobuf"
	"github.com/millrace-go/millrace/router/rpc"
	"github.com/millrace-go/millrace/topology"
)

func TestMain(m *testing.M) { testbroker.Main(m) }

var (
	must  = testrig.Must
	field = &typepb.Field{TypeUrl: "a", Kind: typepb.Field_TYPE_BOOL}
)

const binaryField = "\x08\x08\x32\x01a"

func decodes[T proto.Message](t *testing.T, contentType, body string, want T) {
	t.Helper()
	if got, err := codec.Decode[T](contentType, []byte(body)); err != nil || !proto.Equal(got, want) {
		t.Errorf("%q as %q: got %v, %v", body, contentType, got, err)
	}
}

func refuses[T any](t *testing.T, contentType, body, want string) {
	t.Helper()
	if _, err := codec.Decode[T](contentType, []byte(body)); !strings.Contains(fmt.Sprint(err), want) {
		t.Errorf("%q as %q: got %v", body, contentType, err)
	}
}

func TestTheBinaryFormIsReadUnderEveryLabel(t *testing.T) {
	for _, label := range []string{
		protobuf.ContentType, "Application/X-Protobuf", "application/vnd.google.protobuf; proto=google.protobuf.Field", "application/vnd.shop+protobuf",
		`application/x-protobuf; messageType="com.google.protobuf.TypeProto$Field"`, "application/octet-stream", "",
	} {
		decodes(t, label, binaryField, field)
		decodes(t, label, "", &typepb.Field{})
		refuses[*typepb.Field](t, label, binaryField[:4], "decode protobuf")
		refuses[*typepb.Field](t, label, string(testrig.Compress("gzip", binaryField)), "compressed with gzip")
		if got, err := codec.Decode[typepb.Field](label, []byte(binaryField)); !proto.Equal(&got, field) {
			t.Errorf("a value as %q: %v", label, err)
		}
	}
	for _, text := range []string{"1234567890", `{"a":"bc"}`} { // with its tag and length, each is JSON too
		decodes(t, "", "\n\n"+text, wrapperspb.String(text))
	}
}

func TestWhatWouldBeMisreadIsRefused(t *testing.T) {
	refuses[*typepb.Field](t, protobuf.ContentType+"; proto=google.protobuf.Enum", "", `names the message type "google.protobuf.Enum"`)
	refuses[*typepb.Field](t, protobuf.ContentType+"; encoding=delimited", "", "delimited")
	refuses[struct{ Name string }](t, protobuf.ContentType, "", "protoc-gen-go")
	refuses[struct{ *typepb.Field }](t, protobuf.ContentType, "", "protoc-gen-go")
	refuses[[]*typepb.Field](t, "", `[{"typeUrl":"a"}]`, `"typeUrl" is in protobuf's JSON form`)
	refuses[*typepb.Field](t, "", `{"typeUrl":7}`, "invalid value")
	refuses[*typepb.Type](t, "", `{"fields":[{"TypeUrl":"a"}]}`, `"TypeUrl" is misspelt`)
	refuses[*typepb.Field](t, "", `{"name":"a",}`, "decode JSON")
	refuses[*typepb.Field](t, "", `{"Name":7}`, `"Name" is misspelt`)
	if _, err := codec.Encode[proto.Message](protobuf.ContentType, (*typepb.Field)(nil)); !strings.Contains(fmt.Sprint(err), "nil") {
		t.Error(err)
	}
}

func TestBothJSONFormsAreRead(t *testing.T) {
	for _, label := range []string{"", "application/json", "text/plain", "application/octet-stream", "application/protobuf+json"} {
		for _, body := range []string{
			`{"typeUrl":"a","kind":"TYPE_BOOL"}`, "\n" + `{"typeUrl":"a","kind":8,"newer":1}`, `{"type_url":"a","kind":"TYPE_BOOL","newer":1}`,
			`{"type_url":"a","kind":8}`, `{"Type_URL":"a","Kind":8,"newer":1}`,
		} {
			decodes(t, label, body, field)
		}
		decodes(t, label, `{"seconds":7}`, &timestamppb.Timestamp{Seconds: 7})
	}
	decodes(t, "application/json", `"1970-01-01T00:00:07Z"`, &timestamppb.Timestamp{Seconds: 7})
}

func TestJSONIsWrittenSoThatEncodingJSONReadsItIfThatCan(t *testing.T) {
	plain, _ := json.Marshal(field)
	oneof := &fieldnames.Message{OneofConflictB: &fieldnames.Message_OneofNoConflict{OneofNoConflict: "a"}}
	for _, c := range []struct {
		contentType string
		value       proto.Message
		want        string
	}{
		{"application/json", field, string(plain)},
		{"application/json", oneof, `{"oneofNoConflict":"a"}`},
		{"application/protobuf+json", field, `{"kind":"TYPE_BOOL","typeUrl":"a"}`},
		{"application/octet-stream", field, binaryField},
	} {
		if body, err := codec.Encode(c.contentType, c.value); string(body) != c.want {
			t.Errorf("%s: %q, %v", c.contentType, body, err)
		}
	}
	decodes(t, "", `{"oneofNoConflict":"a","newer":1}`, oneof)
}

func TestJobsEventsAndCQRSMessagesReachATypedHandler(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Bindings = []topology.Binding{{Exchange: rig.Queue.Name, Key: "#"}}
	var got testrig.Log[*typepb.Field]
	r := rig.Start(router.Consumer{}, router.Typed(func(_ *message.Message, f *typepb.Field) error { got.Add(f); return nil }))

	pub := r.Publisher()
	must(t, publisher.Enqueue(t.Context(), pub, rig.Queue.Name, publisher.Job[*typepb.Field]{Type: "a", Body: field, ContentType: protobuf.ContentType}))
	must(t, publisher.Emit(t.Context(), pub, publisher.Event[proto.Message]{Exchange: rig.Queue.Name, Key: "a", Body: field, ContentType: protobuf.ContentType}))
	msg, err := cqrs.ProtoMarshaler{}.Marshal(field)
	must(t, err)
	must(t, pub.Publish(rig.Queue.Name, msg))
	for _, f := range got.Wait(t, 3) {
		if !proto.Equal(f, field) {
			t.Error(f)
		}
	}
	rig.Finish(r)
}

func TestCallsAreMadeAndAnsweredInProtobuf(t *testing.T) {
	const errNotFound = rpc.Code("not_found")
	rig := testrig.New(t)
	var runs testrig.Log[string]
	r := rig.Router()
	must(t, rpc.Serve(r, router.Consumer{Queue: rig.Queue, Dedup: &middleware.DedupConfig{}},
		rpc.NewCommand("", func(_ *message.Message, name *wrapperspb.StringValue) (*typepb.Field, error) {
			switch runs.Add(name.GetValue()); name.GetValue() {
			case "missing":
				return nil, errNotFound
			case "":
				return &typepb.Field{}, nil
			}
			return field, nil
		}),
		rpc.NewCommand("length", func(_ *message.Message, name *wrapperspb.StringValue) (int, error) { return len(name.GetValue()), nil })))
	rig.Run(r)
	client, err := rpc.NewClient(rpc.ClientConfig{Connection: rig.Config.Connection, ContentType: protobuf.ContentType, Logger: testrig.Quiet()})
	must(t, err)
	defer client.Close()

	for range 2 { // then from the store
		for name, want := range map[string]*typepb.Field{"a": field, "": {}, "missing": nil} {
			got, err := rpc.Call[*typepb.Field](t.Context(), client, rpc.Target{Queue: rig.Queue.Name, ID: "same"}, wrapperspb.String(name))
			if code, _ := errtype.As[rpc.Code](err); !proto.Equal(got, want) || (code == errNotFound) != (want == nil) {
				t.Errorf("%q: %v, %v", name, got, err)
			}
		}
	}
	if n, err := rpc.Call[int](t.Context(), client, rpc.Target{Queue: rig.Queue.Name, Command: "length"}, wrapperspb.String("abc")); n != 3 || runs.Len() != 3 {
		t.Error(n, err, runs.All())
	}

	replies := rig.Queue.Name + ".replies"
	_, err = rig.Node.Channel(t).QueueDeclare(replies, true, false, false, false, nil)
	must(t, err)
	for asked, want := range map[string]string{"": protobuf.ContentType, "application/x-protobuf; proto=google.protobuf.StringValue": "application/x-protobuf"} {
		rig.Publish(amqp.Publishing{ContentType: asked, Body: []byte("\n\x01a"), ReplyTo: replies})
		if got := rig.Node.Take(t, replies, 1)[0]; got.ContentType != want || string(got.Body) != binaryField {
			t.Errorf("%q was answered with %q as %q", asked, got.Body, got.ContentType)
		}
	}
	rig.Events.WantNone(t, millrace.EventParked)
}

func TestThoseWhoUseNoProtobufDoNotLinkIt(t *testing.T) {
	list := exec.CommandContext(t.Context(), "go", "list", "-deps", ".", "./topology", "./publisher", "./publisher/cron", "./publisher/outbox",
		"./middleware", "./middleware/inbox", "./router", "./router/rpc", "./router/health", "./router/routertest", "./router/subscriber")
	list.Dir = "../.."
	packages, err := list.Output()
	must(t, err)
	if !strings.Contains(string(packages), "internal/codec") || strings.Contains(string(packages), "protobuf") {
		t.Errorf("they link:\n%s", packages)
	}
}
