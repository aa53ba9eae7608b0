package deadletter_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"strings"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func failsWith(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func TestAReplayToAnotherQueueIsCheckedBeforeAnythingMoves(t *testing.T) {
	w := newWorld(t)
	ids, other := w.fill(3), w.otherQueue()
	for to, why := range map[string]string{"no-such-queue": "no such queue", w.DLQ(): "itself", strings.Repeat("q", 256): "255"} {
		pass, err := w.queue().ReplayWith(t.Context(), all, deadletter.ReplayOptions{To: to})
		if failsWith(t, err, why); pass.Seen > 0 {
			t.Errorf("%+v", pass)
		}
	}
	w.expect(all, ids...)

	_, err := w.queue().ReplayWith(t.Context(), all, deadletter.ReplayOptions{To: other})
	must(t, err)
	if raw := w.Node.Take(t, other, 3)[0]; raw.Headers[millrace.HeaderWorkQueue] != other || w.Node.Depth(t, w.Queue.Name) > 0 {
		t.Errorf("%+v", raw)
	}
}

func TestALetterWithoutADestinationStaysUntilOneIsNamed(t *testing.T) {
	w := newWorld(t)
	w.put(amqp.Publishing{MessageId: "bare"}, w.parked("known"))
	w.config.Queue = topology.Queue{DeadLetter: topology.DeadLetter{Queue: w.DLQ()}}

	_, err := w.queue().Replay(t.Context(), all, unpaced)
	failsWith(t, err, "--to")
	w.expect(all, "bare")
	_, err = w.queue().ReplayWith(t.Context(), all, deadletter.ReplayOptions{To: w.Queue.Name})
	must(t, err)
	w.Node.WaitDepth(t, w.Queue.Name, 2)
}

func TestASlowReplayReportsWhileItWaitsAndStopsWhenTold(t *testing.T) {
	w := newWorld(t)
	ids := w.fill(5)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var last deadletter.Pass
	reports := 0
	pass, err := w.queue().ReplayWith(ctx, all, deadletter.ReplayOptions{Pace: deadletter.Pace{Rate: 0.01}, OnProgress: func(p deadletter.Pass) {
		if last = p; p.Removed == 1 && p.Matched == 5 {
			if reports++; reports == 2 {
				stop()
			}
		}
	}})
	if !errors.Is(err, context.Canceled) || pass.Removed != 1 || last != pass {
		t.Errorf("%+v, last reported %+v: %v", pass, last, err)
	}
	w.expect(all, ids[1:]...)
}

func TestAReplayDoesNotHoldTheQueueThroughAWaitLongerThanAPass(t *testing.T) {
	w := newWorld(t)
	ids := w.fill(3)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	ended := make(chan error)
	go func() {
		_, err := w.queue().Replay(ctx, all, deadletter.Pace{Rate: 0.001})
		ended <- err
	}()
	w.Node.WaitDepth(t, w.Queue.Name, 1)
	w.expect(all, ids[1:]...)
	stop()
	if err := <-ended; !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
}

func TestAnEditReplacesOneBodyInItsOwnEncoding(t *testing.T) {
	w := newWorld(t)
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	_, err := io.WriteString(packer, `{"amount":"12"}`)
	must(t, errors.Join(err, packer.Close()))
	letter := w.parked("order", "tenant", "acme")
	letter.Body, letter.ContentType, letter.ContentEncoding = packed.Bytes(), "application/json", "gzip"
	w.put(letter, w.parked("other"))

	edit := func(body string, ids ...string) error {
		_, err := w.queue().ReplayWith(t.Context(), deadletter.Filter{IDs: ids}, deadletter.ReplayOptions{Body: []byte(body)})
		return err
	}
	failsWith(t, edit(`{"amount":12}`), "several match")
	failsWith(t, edit(`{"amount":12}`, "absent"), "not found")
	failsWith(t, edit(" \n", "order"), "empty")
	failsWith(t, edit(`{"amount":"12"}`+"\n", "order"), "unchanged")
	failsWith(t, edit("{\n\"amount\":12,\n}", "order"), "line 3, column 1")
	w.expect(all, "order", "other")

	must(t, edit(`{"amount":12}`, "order"))
	msg, _ := millrace.Marshaler{}.Unmarshal(w.Node.Take(t, w.Queue.Name, 1)[0])
	if body, err := millrace.Body(msg); err != nil || string(body) != `{"amount":12}` || msg.UUID != "order" || msg.Metadata["tenant"] != "acme" {
		t.Errorf("%q, %v: %v", body, msg.Metadata, err)
	}
	w.expect(all, "other")
}

func TestTheOriginalOfAnEditStaysUnlessItsCopyIsConfirmed(t *testing.T) {
	w := newWorld(t)
	full := testrig.On(t, w.Node)
	full.Queue.Type, full.Queue.MaxLength = topology.Classic, 1
	full.Declare()
	full.Send("first")
	w.put(w.parked("refused", millrace.HeaderWorkQueue, full.Queue.Name), w.parked("homeless", millrace.HeaderWorkQueue, "gone"), w.parked("cut"))
	edit := deadletter.ReplayOptions{Body: []byte("edited")}
	for id, want := range map[string]error{"refused": publisher.ErrRefused, "homeless": publisher.ErrUnroutable} {
		if _, err := w.queue().ReplayWith(t.Context(), deadletter.Filter{IDs: []string{id}}, edit); !errors.Is(err, want) {
			t.Errorf("%s: %v", id, err)
		}
	}

	// The frozen queue confirms nothing, so the link is cut with the copy on its way.
	direct, proxy := w.config.Connection, w.Proxy()
	w.config.Connection = w.Config.Connection
	resume := w.Node.SuspendLeader(t, w.Queue.Name)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	edit.OnProgress = func(p deadletter.Pass) {
		if p.Matched == 1 {
			proxy.Down()
			stop()
		}
	}
	pass, err := w.queue().ReplayWith(ctx, deadletter.Filter{IDs: []string{"cut"}}, edit)
	if resume(); err == nil || pass.Removed > 0 {
		t.Error(pass, err)
	}
	w.config.Connection = direct
	w.Node.WaitDepth(t, w.DLQ(), 3)
	for _, l := range w.letters(all) {
		if string(l.Message.Payload) != l.ID {
			t.Errorf("%s has the body %q", l.ID, l.Message.Payload)
		}
	}
}
