package routertest

import (
	"slices"
	"sort"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/delivery"
)

// clock stands still between timers.
type clock struct {
	now      time.Time
	timers   []*timer // the earliest first
	failures int
}

type timer struct {
	at   time.Time
	fire func()

	retry   *amqp.Delivery   // if it brings one back
	retryOf string           // to this queue
	past    delivery.History // which its headers lack, if it waits in place
}

func (c *clock) after(d time.Duration, fire func()) *timer {
	t := &timer{at: c.now.Add(d), fire: fire}
	c.timers = slices.Insert(c.timers, sort.Search(len(c.timers), func(i int) bool { return c.timers[i].at.After(t.at) }), t)
	return t
}

// stopAt keeps the clock from passing t before the feeds have had a turn.
func (c *clock) stopAt(t time.Time) { c.after(t.Sub(c.now), func() {}) }

// tick moves to the next moment that has timers and fires them, or else moves to
// until and reports false.
func (c *clock) tick(until time.Time) bool {
	if len(c.timers) == 0 || c.timers[0].at.After(until) {
		c.now = until
		return false
	}
	for c.now = c.timers[0].at; len(c.timers) > 0 && !c.timers[0].at.After(c.now); {
		t := c.timers[0]
		c.timers = c.timers[1:]
		t.fire()
	}
	return true
}

// seen is the time that the middlewares see. It gains a millisecond with each
// failure, since the breaker tells by that whether a success came after it.
func (c *clock) seen() time.Time { return c.now.Add(time.Duration(c.failures) * time.Millisecond) }

// time also returns how many deliveries there have been.
func (b *broker) time() (now time.Time, deliveries int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.now, b.deliveries
}
