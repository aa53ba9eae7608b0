package outbox_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/components/delay"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"go.opentelemetry.io/otel/trace"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/middleware/inbox"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/outbox"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func TestAnInboxHandlersMessageIsSentOnceAndOnlyIfItCommits(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	source := testrig.On(t, w.Node)
	in, err := inbox.New(inbox.Config{Pool: w.pool, Logger: testrig.Quiet(), OnEvent: w.Events.Record})
	must(t, err)
	must(t, in.Migrate(t.Context()))
	r := source.Start(router.Consumer{}, in.Handler("billing", func(msg *message.Message, tx pgx.Tx) error {
		err := w.Outbox.Publish(msg.Context(), tx, w.Queue.Name, message.NewMessage("invoice", nil))
		if middleware.Attempt(msg) == 1 {
			return errors.Join(err, errors.New("flaky"))
		}
		return err
	}))
	w.relay(w.Publisher())
	source.Send("order", "order", "order")

	w.Events.Wait(t, millrace.EventDuplicate, 2)
	source.Finish(r)
	w.awaitRows(0)
	w.Node.WaitDepth(t, w.Queue.Name, 1)
}

func TestSeveralRelaysSendEachMessageOnce(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	for range 3 {
		w.relay(w.Publisher())
	}
	must(t, w.store(t.Context(), w.Queue.Name, numbered(2000)...))
	w.awaitRows(0)
	w.Node.WaitDepth(t, w.Queue.Name, 2000)
}

func TestMessagesOutlastOutagesOfTheBrokerAndTheDatabaseInOrder(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	proxy := w.Proxy()
	pub, err := publisher.New(publisher.Config{Connection: w.Config.Connection, Buffer: publisher.Buffer{Messages: 5, MaxAge: 5 * time.Second}, Logger: testrig.Quiet()})
	must(t, err)
	t.Cleanup(func() { pub.Close() })
	proxy.Down()
	testbroker.Eventually(t, "the outage", func() bool { return pub.State() == millrace.Disconnected })
	w.relay(pub)
	msgs := numbered(150)
	must(t, w.store(t.Context(), w.Queue.Name, msgs...))
	_, err = w.pool.Exec(t.Context(), "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()")
	must(t, err)
	proxy.Up()

	for i, got := range w.Node.Take(t, w.Queue.Name, len(msgs)) {
		if got.MessageId != msgs[i].UUID {
			t.Fatalf("message %d is %s", i, got.MessageId)
		}
	}
}

func TestARelaySendsOnlyTheRowsOfItsName(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	other := w
	var err error
	other.Outbox, err = outbox.New(outbox.Config{Pool: w.pool, Name: "other"})
	must(t, err)
	must(t, errors.Join(other.store(t.Context(), w.Queue.Name, numbered(5)...), w.store(t.Context(), w.Queue.Name, numbered(1)...)))
	w.relay(w.Publisher())
	w.awaitRows(5)
	w.Node.WaitDepth(t, w.Queue.Name, 1)
}

func TestABatchThatRunsOutOfTimeKeepsItsProgressAndItsRelay(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	proxy := w.Proxy()
	pub, err := publisher.New(publisher.Config{Connection: w.Config.Connection, Buffer: publisher.Buffer{Messages: 1}, Logger: testrig.Quiet()})
	must(t, err)
	t.Cleanup(func() { pub.Close() })
	must(t, pub.Ready(t.Context()))
	proxy.Latency(100 * time.Millisecond)
	must(t, errors.Join(w.store(t.Context(), "no such queue", numbered(1)...), w.store(t.Context(), w.Queue.Name, numbered(99)...)))
	w.relay(pub)

	w.Events.Wait(t, millrace.EventInterrupted, 1)
	if left := testdb.Count(t, w.pool, "SELECT count(*) FROM millrace_outbox"); left == 100 {
		t.Error("nothing was recorded")
	}
	proxy.Restore()
	w.awaitRows(1)
}

func TestAnOutageInTheMiddleOfABatchIsNoRowsFault(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	proxy := w.Proxy()
	pub := w.Publisher()
	must(t, pub.Publish(w.Queue.Name, numbered(1)...))
	proxy.SilenceReplies()
	must(t, w.store(t.Context(), w.Queue.Name, numbered(3)...))
	w.relay(pub)
	w.Node.WaitDepth(t, w.Queue.Name, 4) // sent, and not confirmed
	proxy.Down()
	w.Events.Wait(t, millrace.EventInterrupted, 1)
	proxy.Restore()
	proxy.Up()
	if w.awaitRows(0); len(w.Events.Of(millrace.EventHeld)) > 0 {
		t.Errorf("%+v", w.Events.Of(millrace.EventHeld))
	}
}

func TestLargeBodiesGoInSeveralBatches(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	msgs := numbered(4)
	for _, msg := range msgs {
		msg.Payload = make([]byte, 6<<20)
	}
	must(t, w.store(t.Context(), w.Queue.Name, msgs...))
	w.noteBatches()
	w.relay(w.Publisher())
	if w.awaitRows(0); w.batches() < 2 {
		t.Error("24 MiB went in one batch")
	}
}

func TestAnUnroutableMessageBlocksNoOtherAndArrivesLater(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	late := testrig.On(t, w.Node)
	must(t, w.store(t.Context(), late.Queue.Name, numbered(250)...))
	must(t, w.store(t.Context(), w.Queue.Name, numbered(1)...))
	w.relay(w.Publisher())

	w.Node.Take(t, w.Queue.Name, 1)
	if held := w.Events.Wait(t, millrace.EventHeld, 1)[0]; !errors.Is(held.Err, publisher.ErrUnroutable) {
		t.Errorf("%+v", held)
	}
	late.Declare()
	w.Node.WaitDepth(t, late.Queue.Name, 250)
	w.awaitRows(0)
}

func TestAnEventWithoutAListenerIsDiscardedIfAllowedButNotOneWithoutAnExchange(t *testing.T) {
	w := newWorld(t, outbox.Config{Exchange: "amq.topic", AllowUnroutable: true})
	msgs := numbered(2)
	msgs[1].Metadata[millrace.MetadataExchange] = "no such exchange"
	must(t, w.store(t.Context(), w.Queue.Name, msgs...))
	w.relay(w.Publisher())
	w.awaitRows(1)
	if held := w.Events.Wait(t, millrace.EventHeld, 1)[0]; held.MessageID != "1" {
		t.Errorf("%+v", held)
	}
}

func TestDelayHeadersAndTraceSurvive(t *testing.T) {
	w := newWorld(t, outbox.Config{Exchange: "amq.topic"})
	w.Queue.Bindings = []topology.Binding{{Exchange: "amq.topic", Key: w.Queue.Name}}
	w.Declare()
	span := trace.NewSpanContext(trace.SpanContextConfig{TraceID: trace.TraceID{7}, SpanID: trace.SpanID{8}, TraceFlags: trace.FlagsSampled})
	msg := message.NewMessage("\xff", []byte{0, 0xff})
	msg.Metadata["odd"], msg.Metadata[millrace.MetadataType] = "\x00\xff", "invoice"
	due := time.Now().Add(1500 * time.Millisecond)
	delay.Message(msg, delay.Until(due))
	must(t, w.store(trace.ContextWithSpanContext(t.Context(), span), w.Queue.Name, msg))
	w.relay(w.Publisher())

	got, _ := millrace.Marshaler{}.Unmarshal(w.Node.Take(t, w.Queue.Name, 1)[0])
	if md := got.Metadata; time.Now().Before(due) || got.UUID != msg.UUID || string(got.Payload) != "\x00\xff" || md["odd"] != "\x00\xff" ||
		md[millrace.MetadataType] != "invoice" || md[millrace.MetadataExchange] != "amq.topic" || !strings.Contains(md["traceparent"], span.TraceID().String()) {
		t.Errorf("%v before it was due: %+v", time.Until(due), got)
	}
}

func TestWhatCouldNeverBeSentIsRefusedAtOnce(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	garbled := message.NewMessage("", nil)
	garbled.Metadata[delay.DelayedForKey] = "soon"
	plain, bulky := message.NewMessage("", nil), message.NewMessage("", nil)
	bulky.Metadata["notes"] = strings.Repeat("x", 115<<10)
	delay.Message(bulky, delay.For(time.Hour))
	must(t, pgx.BeginFunc(t.Context(), w.pool, func(tx pgx.Tx) error { // which none of them may spoil
		for topic, msg := range map[string]*message.Message{strings.Repeat("x", 256): plain, "nul\x00": plain, "nil": nil, "garbled": garbled, "bulky": bulky} {
			if w.Outbox.Publish(t.Context(), tx, topic, msg) == nil {
				t.Errorf("%.10q was stored", topic)
			}
		}
		return nil
	}))
	_, err := w.pool.Exec(t.Context(), "DROP TABLE millrace_outbox")
	must(t, err)
	if err := w.Relay(t.Context(), w.Publisher()); err == nil || !strings.Contains(err.Error(), "Migrate") {
		t.Error(err)
	}
}
