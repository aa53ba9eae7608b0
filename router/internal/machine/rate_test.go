package machine

import (
	"fmt"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/router/internal/rate"
)

func newRatedBench(shared bool) *bench {
	return newBench(func(c *Config) {
		c.Rate = &Rate{Limit: rate.Limit{PerSecond: 1.0 / 600, Burst: 1}, Keyed: true, Shared: shared}
	})
}

// settle runs all that can run. Its granter gives each key one permit for each interval.
func (b *bench) settle(next map[rate.Key]time.Time) {
	for busy := true; busy; {
		busy = len(b.running) > 0
		for len(b.running) > 0 {
			b.Attempting(b.take())
		}
		for _, a := range b.step() {
			switch busy = true; a.Kind {
			case Permit:
				b.Finished(a.Delivery, Acked)
			case Ask:
				grant := rate.Grant{Until: b.now.Add(rate.Validity), AskAgain: next[a.Key]}
				if !b.now.Before(grant.AskAgain) {
					grant.Count, next[a.Key] = 1, b.now.Add(b.base.Rate.Interval())
				}
				b.Granted(a.Key, grant)
			default:
			}
		}
		busy = busy || len(b.running) > 0
	}
}

func (b *bench) offer(key int, next map[rate.Key]time.Time) {
	b.tag++
	b.Delivered(b.channel, &amqp.Delivery{DeliveryTag: b.tag}, Key{Rate: rate.Key(key)})
	b.settle(next)
}

func TestKeysAreForgottenOnceTheirMessagesAreThrough(t *testing.T) {
	for _, shared := range []bool{false, true} {
		b, next := newRatedBench(shared), map[rate.Key]time.Time{}
		for i := range 600 {
			b.offer(i%300, next)
		}
		if waiting := b.Status().Rate.Waiting; waiting != 300 {
			t.Fatalf("shared %t: %d messages wait", shared, waiting)
		}
		for alarms := 0; !b.Alarm().IsZero(); alarms++ {
			if alarms > 20_000 {
				t.Fatalf("shared %t: the machine never rests", shared)
			}
			b.now = b.Alarm()
			b.settle(next)
		}
		l, waiters := b.limiter, &b.plain[0].backlog.waiters
		kept := b.base.load.count + len(l.reserved) + len(l.waiting) + len(l.reservations) + len(waiters.byKey) + len(waiters.due)
		if shared {
			kept += len(l.shared.accounts) + len(l.shared.alarms.at) + len(l.shared.alarms.entries) + l.shared.pledged
		} else {
			kept += max(l.local.buckets.Len()-1, 0) + len(l.local.alarms.at) + len(l.local.alarms.entries)
		}
		if kept != 0 {
			t.Errorf("shared %t: %d things are kept", shared, kept)
		}
	}
}

// Each message has a new key, and passes those that wait.
func BenchmarkAMessageBesideThoseThatWait(b *testing.B) {
	for _, shared := range []bool{false, true} {
		for _, n := range []struct{ waiting, keys int }{{0, 1}, {10_000, 1}, {10_000, 10_000}} {
			b.Run(fmt.Sprintf("shared=%t/waiting=%d/keys=%d", shared, n.waiting, n.keys), func(b *testing.B) {
				m, next := newRatedBench(shared), map[rate.Key]time.Time{}
				for i := range n.waiting + n.keys {
					m.offer(i%n.keys, next)
				}
				for key := n.keys; b.Loop(); key++ {
					m.offer(key, next)
					delete(next, rate.Key(key))
				}
			})
		}
	}
}
