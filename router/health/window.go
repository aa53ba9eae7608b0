package health

import (
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

const buckets = 60

// window is one handler's recent past.
type window struct {
	began   time.Time
	step    time.Duration
	buckets [buckets]bucket
}

type bucket struct {
	number                   int64
	attempts, failed, parked int
	overflowed               int
	total, slowest           time.Duration
	misconfigured            string // the text of the last such failure
	leastDead                int    // the dead-letter queue's least depth
	sawDead                  bool
}

func (w *window) at(now time.Time) *bucket {
	number := int64(max(now.Sub(w.began), 0) / w.step)
	b := &w.buckets[number%buckets]
	if b.number != number {
		*b = bucket{number: number}
	}
	return b
}

func (w *window) record(e millrace.Event, now time.Time) {
	b := w.at(now)
	switch e.Kind {
	case millrace.EventProcessed:
		b.attempts++
		b.total, b.slowest = b.total+e.Duration, max(b.slowest, e.Duration)
		if e.Err != nil {
			b.failed++
		}
	case millrace.EventParked:
		b.parked++
	case millrace.EventDropped:
		if e.Reason == millrace.ReasonOverflow {
			b.overflowed++
		}
	}
	if isMisconfiguration(e) {
		b.misconfigured = wire.Clip(wire.ErrorText(e.Err), 300)
	}
}

func isMisconfiguration(e millrace.Event) bool {
	return e.Category == millrace.CategoryConfiguration && e.Err != nil
}

func (w *window) recordDeadLetters(depth int, now time.Time) {
	if b := w.at(now); !b.sawDead || depth < b.leastDead {
		b.leastDead, b.sawDead = depth, true
	}
}

// sum adds up the buckets that have not run out.
func (w *window) sum(now time.Time) (all bucket) {
	newest := w.at(now).number
	for number := max(newest-buckets+1, 0); number <= newest; number++ {
		b := w.buckets[number%buckets]
		if b.number != number {
			continue
		}
		all.attempts, all.failed, all.parked = all.attempts+b.attempts, all.failed+b.failed, all.parked+b.parked
		all.overflowed += b.overflowed
		all.total, all.slowest = all.total+b.total, max(all.slowest, b.slowest)
		if b.misconfigured != "" {
			all.misconfigured = b.misconfigured
		}
		if b.sawDead && (!all.sawDead || b.leastDead < all.leastDead) {
			all.leastDead, all.sawDead = b.leastDead, true
		}
	}
	return all
}
