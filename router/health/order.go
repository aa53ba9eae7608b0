package health

import (
	"time"

	"github.com/millrace-go/millrace"
)

// checkOrder fails neither probe: the next consumer would meet the same keys.
func (m *Monitor) checkOrder(r *Report, c millrace.ConsumerStatus) {
	o := c.Order
	if o == nil {
		return
	}
	if o.WaitingKeys > 0 {
		waited := r.Time.Sub(o.OldestSince)
		r.add(CheckKeyWait, c.Queue, m.config.KeyWait.level(waited), "key %.80q has waited for %v; %d keys wait, with %d messages",
			o.OldestKey, waited.Round(time.Second), o.WaitingKeys, o.WaitingMessages)
	}
	switch most := func(n int) bool { return o.LargestKey != "" && n > 1 && n*4 >= o.Prefetch*3 }; {
	case most(o.LargestMessages):
		r.add(CheckPrefetchFull, c.Queue, Warning, "key %.80q has %d of the %d prefetched messages, so other keys may wait for it",
			o.LargestKey, o.LargestMessages, o.Prefetch)
	case most(o.WaitingMessages):
		r.add(CheckPrefetchFull, c.Queue, Warning, "%d keys that wait have %d of the %d prefetched messages, so other keys may wait for them",
			o.WaitingKeys, o.WaitingMessages, o.Prefetch)
	}
	if o.Consumers > 1 {
		r.add(CheckOrder, c.Queue, Warning, "the queue has %d consumers, and the order holds only within each process", o.Consumers)
	}
}
