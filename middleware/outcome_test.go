package middleware_test

import (
	"errors"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

func TestAnOuterMiddlewareCanAskForTheOutcome(t *testing.T) {
	for name, c := range map[string]struct {
		layout topology.RetryLayout
		handle message.NoPublishHandlerFunc
		want   []middleware.Outcome
	}{
		"a success": {topology.RetryByCopy, failBad(nil), []middleware.Outcome{{}}},
		"retry queues": {topology.RetryByCopy, fails, []middleware.Outcome{
			{Kind: millrace.EventRetried, Err: errBoom, Failures: 1}, {Kind: millrace.EventRetried, Err: errBoom, Failures: 1}, {Kind: millrace.EventParked, Err: errBoom, Failures: 1},
		}},
		"in place":                 {topology.RetryInPlace, fails, []middleware.Outcome{{Kind: millrace.EventParked, Err: errBoom, Failures: 3}}},
		"in place, then a success": {topology.RetryInPlace, failBad(errBoom), []middleware.Outcome{{Failures: 1}}},
		"a snooze":                 {topology.RetryByCopy, failBad(millrace.Snooze(time.Second)), nil},
	} {
		timedCase(t, name, func(t *testing.T, w *world) {
			w.config.Queue.Retry.Layout = c.layout
			stack := w.wrap(noOutput(c.handle))
			var got []middleware.Outcome
			outer := func(msg *message.Message) ([]*message.Message, error) {
				out, err := stack(msg)
				outcome := middleware.OutcomeOf(msg)
				if errors.Is(outcome.Err, errBoom) {
					outcome.Err = errBoom
				}
				got = append(got, outcome)
				return out, err
			}
			if c.want == nil {
				w.deliver(outer, read(order("flaky")))
				c.want = []middleware.Outcome{{Kind: millrace.EventRetried}}
			} else {
				w.run(outer, order("flaky"))
			}
			same(t, "outcomes", got, c.want...)
		})
	}
}
