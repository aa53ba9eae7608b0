package doctor

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/management"
	"github.com/millrace-go/millrace/internal/wire"
)

// cronHolds is how long a scheduler may leave its state unacked, with room to spare.
const cronHolds = 30 * time.Second

// readConsumerTimeouts returns the limit on each queue that has a consumer. The API shows the
// broker's own consumer_timeout nowhere else. Negative is none.
func readConsumerTimeouts(ctx context.Context, api *management.Client, v version) map[string]time.Duration {
	timeouts := map[string]time.Duration{}
	if !v.atLeast(3, 12) || api.Overview.StatsDisabled {
		return timeouts
	}
	consumers, _ := api.Consumers(ctx) // what is not known is reported for each queue
	for _, c := range consumers {
		if ms, ok := c.Timeout.(float64); ok {
			timeouts[c.Queue.Name] = millis(int64(ms))
		} else if c.Timeout != nil {
			timeouts[c.Queue.Name] = -1
		}
	}
	return timeouts
}

func checkConsumerTimeout(v *vhost, l *layout, seen map[string]time.Duration, b *Broker) []finding {
	f := finding{Hazard: millrace.Hazard{Kind: millrace.HazardConsumerTimeout, Severity: warning, Queue: l.name}}
	var short []string
	var lowest, needed time.Duration
	var fixed bool // by an argument
	for _, q := range l.queues {
		if !q.isConsumed() && q.role != roleCron || !q.isQuorum() && v.version.atLeast(4, 3) {
			continue
		}
		holds := cmp.Or(l.work.HandlerTimeout, defaultHandlerTimeout)
		if q.role == roleCron {
			holds = cronHolds
		}
		limit, known := consumerTimeoutOf(v, l, q, seen)
		if !known {
			b.skip("The broker's consumer_timeout, which is taken to be %v: the API shows it only from RabbitMQ 3.12, for a queue that has a consumer", limit)
		}
		if holds < 0 && limit > 0 {
			b.note("The handler of %q has no timeout, and the broker takes back a message after %v", l.name, limit)
		}
		// The consumer hands prefetched messages back by the limit that the layout asks for.
		need := max(holds+holds/4, l.work.Layout.ConsumerTimeout)
		if limit < 0 || limit >= need {
			continue
		}
		short, lowest, needed = append(short, q.Name), min(cmp.Or(lowest, limit), limit), max(need, wire.ConsumerTimeout)
		f.Severity = criticalIf(f.Severity == critical || known && limit <= holds)
		f.changes = append(f.changes, change{queue: q, key: keyConsumerTimeout, value: needed.Milliseconds()})
		if own, ok := q.Arguments.Number("x-" + keyConsumerTimeout); ok && millis(own) < need {
			fixed = true
		}
		f.Text = fmt.Sprintf("the consumer timeout of %s is %v, and should be at least %v: the broker takes back a message that stays unacked for longer, "+
			"so a long job runs again and is then parked", listed(short), lowest, need)
		if !known {
			f.Text += "; that is the broker's default, since its own setting could not be read"
		}
	}
	switch {
	case len(short) == 0:
		return nil
	case !v.version.atLeast(3, 12):
		f.changes, f.Fix = nil, fmt.Sprintf("set consumer_timeout = %d in each node's rabbitmq.conf, and restart it", needed.Milliseconds())
	case fixed:
		f.changes, f.Fix = nil, fmt.Sprintf("no policy can raise x-consumer-timeout: let %s run empty, delete them, and declare them with a ConsumerTimeout of %v",
			listed(short), needed)
	}
	return []finding{f}
}

func consumerTimeoutOf(v *vhost, l *layout, q *queue, seen map[string]time.Duration) (_ time.Duration, known bool) {
	if !v.version.atLeast(3, 12) {
		// There the layout's setting is only the user's word for the broker's.
		return cmp.Or(l.work.Layout.ConsumerTimeout, wire.ConsumerTimeout), false
	}
	if ms, ok := q.number(keyConsumerTimeout); ok {
		return millis(ms), true
	}
	// Any queue with no limit of its own shows the broker's.
	for name, limit := range seen {
		if other := v.queues[name]; other != nil {
			if _, own := other.number(keyConsumerTimeout); !own {
				return limit, true
			}
		}
	}
	return wire.ConsumerTimeout, false
}
