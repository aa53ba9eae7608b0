package middleware_test

import (
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/middleware"
)

func TestOutputThatFailsOnceIsRetriedAndPublishedOnce(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config.Output = &middleware.OutputConfig{Publisher: w, Topic: "invoices"}
		w.refuseFor(time.Second, "invoices")
		w.run(w.wrap(withOutput), order("a"))
		same(t, "offers", w.offers.All(), "invoices", retry1, "invoices")
	})
}

func TestOutputThatCannotBePublishedIsParked(t *testing.T) {
	for cause, c := range map[string]struct {
		out     *message.Message
		err     error
		publish func() error
		calls   int
	}{
		`output to "results": boom`: {message.NewMessage("b", nil), nil, func() error { return errBoom }, 3},
		"panic: oops":               {message.NewMessage("b", nil), nil, func() error { panic("oops") }, 3},
		"a nil message":             {nil, nil, func() error { return nil }, 1},
		"boom":                      {message.NewMessage("b", nil), errBoom, func() error { return nil }, 3},
	} {
		timedCase(t, cause, func(t *testing.T, w *world) {
			w.config.Output = &middleware.OutputConfig{Publisher: w, Topic: results}
			w.refuse = func(queue string) error {
				if queue == results {
					return c.publish()
				}
				return nil
			}
			w.run(w.wrap(func(*message.Message) ([]*message.Message, error) { return []*message.Message{c.out}, c.err }), order("a"))
			_, failure := w.parked()
			contains(t, failure.Error, cause)
			equal(t, "calls", w.calls.Len(), c.calls)
			equal(t, "output", len(w.published()), 0)
		})
	}
}
