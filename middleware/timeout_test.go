package middleware_test

import (
	"context"
	"errors"
	"runtime"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
)

func TestEachAttemptHasAFreshDeadlineAndTheLastIsParked(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		took := w.run(w.wrap(noOutput(func(msg *message.Message) error {
			deadline, _ := msg.Context().Deadline()
			equal(t, "time left", time.Until(deadline), 30*time.Second)
			<-msg.Context().Done()
			return msg.Context().Err()
		})), order("a"))
		equal(t, "time", took, (3*30+11)*time.Second)
		_, failure := w.parked()
		contains(t, failure.Error, "timed out")
		equal(t, "category", failure.Category, millrace.CategoryTransient)
		equal(t, "abandoned", w.count(millrace.EventAbandoned), 0)
	})
}

func TestLateResultIsDiscarded(t *testing.T) {
	for name, c := range map[string]struct {
		takes     time.Duration
		err       error
		abandoned int
	}{
		"success just after":   {time.Second + time.Millisecond, nil, 0},
		"a verdict just after": {time.Second + time.Millisecond, millrace.Permanent(errBoom), 0},
		"success long after":   {time.Minute, nil, 1},
	} {
		timedCase(t, name, func(t *testing.T, w *world) {
			w.config.Timeout = time.Second
			msg, began := read(order("a")), time.Now()
			out, err := w.wrap(func(msg *message.Message) ([]*message.Message, error) {
				time.Sleep(c.takes)
				msg.Metadata["late"], msg.Payload[0] = "yes", 'x'
				msg.Ack()
				return []*message.Message{msg}, c.err
			}, middleware.Timeout)(msg)
			equal(t, "time", time.Since(began), min(c.takes, 1100*time.Millisecond))
			if len(out) > 0 || !errors.Is(err, millrace.ErrTimeout) || millrace.IsPermanent(err) {
				t.Errorf("got %v, %v; want only a timeout", out, err)
			}
			time.Sleep(time.Hour)
			equal(t, "the message", msg.Metadata["late"]+string(msg.Payload), "{}")
			equal(t, "still unsettled", msg.Nack(), true)
			equal(t, "abandoned", w.count(millrace.EventAbandoned), c.abandoned)
		})
	}
}

func TestAbandonedHandlersAreBoundedAndWaitingSpendsNoAttempt(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Timeout, w.config.MaxAbandoned = time.Second, 2
		unstuck := make(chan struct{})
		time.AfterFunc(5*time.Minute, func() {
			equal(t, "calls while stuck", w.calls.Len(), 2)
			close(unstuck)
		})
		w.run(w.wrap(noOutput(func(*message.Message) error { <-unstuck; return nil })), order("a"), order("b"), order("c"))
		equal(t, "calls", w.calls.Len(), 5)
		equal(t, "abandoned", w.count(millrace.EventAbandoned), 2)
		equal(t, "dead letters", len(w.takeDead()), 0)
	})
}

func TestNoTimeoutWaits(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Timeout = middleware.NoTimeout
		w.run(w.wrap(noOutput(func(msg *message.Message) error { time.Sleep(time.Hour); return msg.Context().Err() })), order("a"))
		same(t, "offers", w.offers.All())
	})
}

func TestTimeoutTurnsOtherEndingsIntoErrors(t *testing.T) {
	for cause, handle := range map[string]func(*message.Message) error{
		"nacked": func(msg *message.Message) error { msg.Nack(); return nil },
		"boom":   func(msg *message.Message) error { msg.Ack(); return errBoom },
		"Goexit": func(*message.Message) error { runtime.Goexit(); return nil },
		"panic":  func(*message.Message) error { panic("oops") },
	} {
		timedCase(t, cause, func(t *testing.T, w *world) {
			w.run(w.wrap(noOutput(handle), middleware.DeadLetter, middleware.Timeout), order("a"))
			_, failure := w.parked()
			contains(t, failure.Error, cause)
		})
	}
}

func TestCancellationWaitsForTheHandlerUntilItsDeadline(t *testing.T) {
	for takes, want := range map[time.Duration]error{29 * time.Second: nil, time.Hour: context.Canceled} {
		timedCase(t, takes.String(), func(t *testing.T, w *world) {
			ctx, cancel := context.WithCancel(t.Context())
			msg, began := read(order("a")), time.Now()
			msg.SetContext(ctx)
			_, err := w.wrap(noOutput(func(*message.Message) error { cancel(); time.Sleep(takes); return nil }), middleware.Timeout)(msg)
			equal(t, "error", err, want)
			equal(t, "time", time.Since(began), min(takes, 30100*time.Millisecond))
		})
	}
}

func TestTimelyResultPassesWithALiveContext(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		msg := read(order("a"))
		out, err := w.wrap(func(msg *message.Message) ([]*message.Message, error) {
			msg.Metadata["seen"] = "yes"
			return []*message.Message{testrig.MessageWith(msg.Context(), "b")}, nil
		})(msg)
		must(t, err)
		must(t, out[0].Context().Err())
		must(t, msg.Context().Err())
		equal(t, "metadata", msg.Metadata["seen"], "yes")
	})
}
