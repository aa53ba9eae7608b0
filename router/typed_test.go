package router_test

import (
	"bytes"
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

type note struct{ Text string }

func compressed(encoding, text string) amqp.Publishing {
	return amqp.Publishing{ContentType: "text/plain", ContentEncoding: encoding, Body: testrig.Compress(encoding, text)}
}

func TestCompressedJSONPassesTheGuardAndIsRetriedAndParkedAsItArrived(t *testing.T) {
	for name, decompress := range map[string]bool{"typed": false, "after Decompress": true} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			var got ids
			r := rig.Router()
			if decompress {
				r.Watermill().AddMiddleware(middleware.Decompress)
			}
			guard := middleware.PoisonConfig{Schema: []byte(`{"required": ["Text"]}`)}
			must(t, r.Handle(router.Consumer{Queue: rig.Queue, Poison: guard}, router.Typed(func(msg *message.Message, n note) error {
				if got.Add(n.Text); bytes.HasPrefix(msg.Payload, []byte("{")) != decompress {
					t.Errorf("the payload is %q", msg.Payload)
				}
				return errFlaky
			})))
			rig.Run(r)

			for _, encoding := range []string{"gzip", "deflate", "zstd"} {
				sent := compressed(encoding, `{"Text":"hi"}`)
				rig.Publish(sent)
				dead, failure := rig.DeadLetter()
				if !bytes.Equal(dead.Payload, sent.Body) || dead.Metadata[millrace.MetadataContentEncoding] != encoding || failure.Attempts != 3 {
					t.Errorf("%s: %q, %v", encoding, dead.Payload, dead.Metadata)
				}
			}
			if all := strings.Join(got.All(), ""); all != strings.Repeat("hi", 9) {
				t.Error(all)
			}
		})
	}
}

func TestTheGuardsLimitAndErrorsApplyToWhatIsDecompressed(t *testing.T) {
	type config = middleware.PoisonConfig
	large := compressed("zstd", strings.Repeat("x", 16<<20+1))
	brotli, unlabelled := amqp.Publishing{ContentEncoding: "br", Body: []byte("\x0b\x01")}, amqp.Publishing{Body: testrig.Compress("gzip", "{}")}
	plain := func(*message.Message) error { return nil }
	typed := router.Typed(func(*message.Message, string) error { return nil })
	for name, c := range map[string]struct {
		config config
		handle message.NoPublishHandlerFunc
		sent   amqp.Publishing
		cause  string // none: it is handled
	}{
		"a lower limit":             {config{MaxBytes: 100}, plain, compressed("gzip", strings.Repeat("x", 101)), "over the limit of 100 bytes"},
		"the default limit":         {config{}, typed, large, "over the limit of 16777216 bytes"},
		"a higher limit":            {config{MaxBytes: 17 << 20}, typed, large, ""},
		"the handler's own reading": {config{}, plain, large, ""},
		"the handler's encoding":    {config{MaxBytes: 100}, plain, brotli, ""},
		"an unsupported encoding":   {config{JSON: true}, plain, brotli, `"br" is not supported`},
		"no label":                  {config{JSON: true}, plain, unlabelled, "compressed with gzip"},
	} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			r := rig.Start(router.Consumer{Poison: c.config}, c.handle)
			rig.Publish(c.sent)
			e := rig.Events.Wait(t, millrace.EventProcessed, 1)[0]
			if c.cause == "" {
				must(t, e.Err)
			} else if _, failure := rig.DeadLetter(); failure.Reason != millrace.ReasonMalformed || !strings.Contains(failure.Error, c.cause) {
				t.Errorf("%+v", failure)
			}
			rig.Finish(r)
		})
	}
}

func TestThePublisherCompressesNewLargeBodiesOnce(t *testing.T) {
	rig := testrig.New(t)
	queue, text, ctx := rig.Queue.Name, strings.Repeat("x", 100), t.Context()
	rig.Queue.Bindings = []topology.Binding{{Exchange: queue, Key: "#"}}
	rig.Declare()
	pub, err := publisher.New(publisher.Config{
		Connection: rig.Config.Connection, Ladder: rig.Config.Ladder, Logger: testrig.Quiet(), Compression: publisher.Compression{Encoding: "gzip", MinBytes: 100},
	})
	must(t, err)
	defer pub.Close()
	publish := func(body string, md message.Metadata) error {
		msg := message.NewMessage("1", []byte(body))
		maps.Copy(msg.Metadata, md)
		err := pub.Publish(queue, msg)
		if string(msg.Payload) != body || !maps.Equal(msg.Metadata, md) {
			t.Errorf("the caller's message is now %q, %v", msg.Payload, msg.Metadata)
		}
		return err
	}
	expect := func(name, encoding, want string, err error) {
		t.Helper()
		must(t, err)
		d := rig.Node.Take(t, queue, 1)[0]
		msg, _ := millrace.Marshaler{}.Unmarshal(d)
		if body, err := millrace.Body(msg); d.ContentEncoding != encoding || string(body) != want || d.Headers["_amqp_verbatim"] != nil {
			t.Errorf("%s: %q as %q: %v", name, body, d.ContentEncoding, err)
		}
	}
	quoted := fmt.Sprintf("%q", text)
	expect("large", "gzip", text, publish(text, nil))
	expect("small", "", text[1:], publish(text[1:], nil))
	expect("labelled", "identity", text, publish(text, message.Metadata{millrace.MetadataContentEncoding: "identity"}))
	expect("a copy", "", text, publish(text, message.Metadata{millrace.HeaderWorkQueue: queue}))
	expect("a delayed job", "gzip", quoted, publisher.Enqueue(ctx, pub, queue, publisher.Job[string]{Type: "a", Body: text, Delay: time.Millisecond}))
	expect("a job of bytes", "", text, publisher.Enqueue(ctx, pub, queue, publisher.Job[[]byte]{Type: "a", Body: []byte(text)}))
	expect("an event", "gzip", quoted, publisher.Emit(ctx, pub, publisher.Event[string]{Exchange: queue, Key: "a", Body: text}))
	expect("as the outbox sends", "gzip", text, pub.PublishAfterAsync(ctx, 0, "", queue, message.NewMessage("1", []byte(text))).Wait(ctx))
	request := &message.Message{Metadata: message.Metadata{millrace.MetadataReplyTo: queue}}
	expect("a reply", "", text, pub.Reply(ctx, request, message.NewMessage("1", []byte(text))))

	for field, wrong := range map[string]publisher.Compression{"Encoding is": {Encoding: "br"}, "MinBytes is -1": {Encoding: "gzip", MinBytes: -1}, "MinBytes is 1": {MinBytes: 1}} {
		if _, err := publisher.New(publisher.Config{Connection: rig.Config.Connection, Compression: wrong}); !strings.Contains(fmt.Sprint(err), "Config.Compression."+field) {
			t.Error(err)
		}
	}
}

func TestAForwardedMessageLosesAnEncodingThatItsBodyNoLongerHas(t *testing.T) {
	for label, encoding := range map[string]string{"GZIP": "gzip", "gzip:UTF-8": "gzip", "deflate": "raw deflate", "zstd": "zstd"} {
		for body, want := range map[string]string{"decompressed": "", string(testrig.Compress(encoding, "another é")): label} {
			msg, _ := millrace.Marshaler{}.Unmarshal(amqp.Delivery{ContentEncoding: label, Body: testrig.Compress(encoding, "first")})
			msg.Payload = []byte(body)
			if p, err := (millrace.Marshaler{}).Marshal(msg); p.ContentEncoding != want {
				t.Errorf("%q went from %q to %q: %v", body, label, p.ContentEncoding, err)
			}
		}
	}
}

func TestAHandlerOfBytesGetsWhatItsSenderGave(t *testing.T) {
	rig := testrig.New(t)
	rig.Config.Compression = publisher.Compression{Encoding: "zstd"}
	var got ids
	r := rig.Start(router.Consumer{}, router.Typed(func(msg *message.Message, body []byte) error {
		if middleware.Attempt(msg) == 1 {
			return errFlaky
		}
		got.Add(msg.Metadata[millrace.MetadataContentEncoding] + " " + string(body))
		return nil
	}))
	text := strings.Repeat("x", 5000)
	must(t, r.Publisher().Publish(rig.Queue.Name, message.NewMessage("1", []byte(text))))
	got.Wait(t, 1)
	own := compressed("gzip", text)
	rig.Publish(own)
	equal(t, "bodies", got.Wait(t, 2), "zstd "+text, "gzip "+string(own.Body))
}
