package middleware_test

import (
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

// The world's publisher has no delay queues.
func TestAttemptsBeyondTheQueuesWaitWithoutDelayQueuesToo(t *testing.T) {
	for name, c := range map[string]struct {
		retry topology.Retry
		want  time.Duration
	}{
		"no retry queue":    {topology.Retry{Attempts: 1, Delays: topology.FixedDelay(5 * time.Second)}, 20 * time.Second},
		"a long delay":      {topology.Retry{Attempts: 1, Delays: topology.FixedDelay(time.Hour)}, time.Minute},
		"no delay":          {topology.Retry{Attempts: 2, Delays: []time.Duration{0}}, 750 * time.Millisecond},
		"one retry queue":   {topology.Retry{Attempts: 2}, 4 * time.Second},
		"in place":          {topology.Retry{Attempts: 1, Layout: topology.RetryInPlace}, 131 * time.Second},
		"in place, no wait": {topology.Retry{Attempts: 1, Layout: topology.RetryInPlace, Delays: []time.Duration{0}}, time.Second},
	} {
		timedCase(t, name, func(t *testing.T, w *world) {
			w.config.Queue.Retry = c.retry
			w.config.Limits = func(*message.Message) middleware.Limits { return middleware.Limits{Attempts: 5} }
			equal(t, "time", w.run(w.wrap(noOutput(fails)), order("a")), c.want)
			same(t, "attempts", w.calls.All(), 1, 2, 3, 4, 5)
		})
	}
}
