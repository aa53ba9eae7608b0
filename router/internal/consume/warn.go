package consume

import (
	"sync/atomic"
	"time"

	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/middleware"
)

// warnOfLimits names, at start-up, the broker's limits that the settings may run into.
func warnOfLimits(f *feed) {
	warned := map[string]bool{}
	for _, s := range f.sources {
		quorum, ownLimit := f.config.counted(), !f.config.limited()
		if found := s.facts.Load(); found != nil { // else its shard is down
			quorum, ownLimit = found.Counted, ownLimit || found.HasOwnLimit() && !quorum
		}
		if quorum && !ownLimit && !warned[s.name] && s.config.ofOthers() && f.config.hasSideQueues() {
			warned[s.name] = true
			var vhost string
			if conn := s.link.Current(); conn != nil {
				vhost = conn.Config.Vhost
			}
			s.report.Log().Warn(wire.BrokerLimitsWarning, "queue", s.name, "policy", wire.DeliveryLimitPolicy(vhost, s.name))
		}
	}
	f.onAttempt(f.config.Stack.Timeout)
	warnOfRateKey(f.sources[0].queue)
	warnOfRateWaits(f.sources[0], f.config.consumerTimeout())
	if c := &f.config; c.Batch != nil && c.Batch.Size > 1 && c.Order != nil && c.Order.Key == nil {
		f.sources[0].report.Log().Warn("millrace: every batch will have one message, since it has at most one of each key: give Order a Key", "queue", f.topic)
	}
}

// timeoutWarner returns a function that warns, once, of an attempt's timeout that
// the broker would not wait for. A job may bring its own.
func timeoutWarner(q *queue) func(timeout time.Duration) {
	var warned atomic.Bool
	limit := q.config.consumerTimeout()
	return func(timeout time.Duration) {
		if q.config.Batch != nil { // that of a member is not the handler's
			timeout = q.config.Stack.Timeout
		}
		// An adopted queue has no timeout by default, as it had none before.
		endless := timeout == middleware.NoTimeout && q.layout.ConsumerTimeout == 0 && q.config.Adopted == nil
		if (endless || timeout >= limit) && !q.config.AtMostOnce && !q.config.DeadLetters && warned.CompareAndSwap(false, true) {
			text := timeout.String()
			if endless {
				text = "none"
			}
			q.report.Log().Warn("millrace: an attempt may outlast the broker's consumer timeout, and its message could then never be acked: "+
				"set Queue.ConsumerTimeout or the broker's consumer_timeout above the longest job, or lower the timeout",
				"queue", q.config.Source(), "timeout", text, "assumed_limit", limit)
		}
	}
}
