package rpc_test

import (
	"bytes"
	"encoding/gob"
	"errors"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/rpc"
)

func TestJSONUnderAnotherLabelIsAnsweredInJSON(t *testing.T) {
	w := newWorld(t)
	w.serve(router.Consumer{}, rpc.NewCommand("", func(_ *message.Message, p pair) (pair, error) { return pair{p.B, p.A}, nil }))
	for _, label := range []string{"text/plain", "application/octet-stream", "application/x-www-form-urlencoded"} {
		got := w.ask(amqp.Publishing{ContentType: label, ContentEncoding: "gzip:UTF-8", Body: testrig.Compress("gzip", `{"a":1,"b":2}`)})
		if string(got.Body) != `{"a":2,"b":1}` || got.ContentType != "application/json" || got.ContentEncoding != "" {
			t.Errorf("%s: %s as %q, %q", label, got.Body, got.ContentType, got.ContentEncoding)
		}
	}
}

func TestRequestsAndRepliesAreCompressedOnlyForThoseWhoAsk(t *testing.T) {
	w := newWorld(t)
	text := strings.Repeat("x", 2000)
	var encodings testrig.Log[string]
	w.serve(router.Consumer{}, rpc.NewCommand("", func(msg *message.Message, s string) (string, error) {
		encodings.Add(msg.Metadata[millrace.MetadataContentEncoding] + "/" + msg.Metadata[rpc.HeaderAcceptEncoding])
		return s, nil
	}))
	client := w.client(rpc.ClientConfig{ContentType: "text/plain", Compression: publisher.Compression{Encoding: "zstd"}})
	if got, err := rpc.Call[string](t.Context(), client, w.to(""), text); got != text {
		t.Errorf("%.20q, %v", got, err)
	}
	if got, err := rpc.Call[[]byte](t.Context(), client, w.to(""), []byte(text)); string(got) != text {
		t.Errorf("%.20q, %v", got, err)
	}
	if got := strings.Join(encodings.All(), " "); got != "zstd/zstd /" {
		t.Error(got)
	}
	for accepted, want := range map[string]string{"gzip": "gzip", "": "", "br": ""} {
		if got := w.ask(amqp.Publishing{Body: []byte(text), Headers: amqp.Table{rpc.HeaderAcceptEncoding: accepted}}); got.ContentEncoding != want {
			t.Errorf("%q got %q", accepted, got.ContentEncoding)
		}
	}
}

func TestCallsAreMadeAndAnsweredInAUsersCodec(t *testing.T) {
	w := newWorld(t)
	must(t, millrace.RegisterCodec("application/x-gob", millrace.Codec{
		Marshal: func(value any) ([]byte, error) {
			var body bytes.Buffer
			err := gob.NewEncoder(&body).Encode(value)
			return body.Bytes(), err
		},
		Unmarshal: func(body []byte, value any) error { return gob.NewDecoder(bytes.NewReader(body)).Decode(value) },
	}))
	w.serve(router.Consumer{}, rpc.NewCommand("add", add), failing(errNotFound))
	client := w.client(rpc.ClientConfig{ContentType: "application/x-gob"})
	if sum, err := rpc.Call[float64](t.Context(), client, w.to("add"), pair{1, 2}); sum != 3 {
		t.Error(sum, err)
	}
	if _, err := rpc.Call[int](t.Context(), client, w.to(""), 1); !errors.Is(err, errNotFound) {
		t.Error(err)
	}
}
