package machine

import (
	"slices"
	"time"
)

// renewUncountedAfter is how long a pause keeps a message that goes back for free. It is
// short, since the broker's consumer timeout may be lower than assumed.
const renewUncountedAfter = 30 * time.Second

// keeper decides for a queue that the broker may delete if it has no consumer. While the intake
// is closed, the consumer stays with the least prefetch, and what it is sent waits here.
type keeper struct {
	*base
	traits *Traits
	intake *intake

	reviewAt time.Time
}

// fixed reports whether the consumer is never replaced. Otherwise the next starts before it ends,
// which could change the order.
func (k *keeper) fixed() bool {
	return k.traits.KeepConsumer && (k.Serial || k.SingleActive || k.OneConsumer)
}

// size corrects the size that is wanted for a window.
func (k *keeper) size(w *window, wanted int) int {
	switch {
	case !k.traits.KeepConsumer, w.size == 0 && (!k.intake.begun || k.intake.stopping):
		return wanted
	case k.fixed():
		return k.Prefetch
	}
	return max(wanted, 1)
}

// surplus takes from the backlog what is to go back: what a closed intake's last consumer was
// sent, and what would wait until the broker's consumer timeout ends the channel, and the queue.
func (k *keeper) surplus(b *backlog, w *window, open bool) []*Delivery {
	if !k.traits.KeepConsumer || b.len() == 0 || w.changing {
		return nil
	}
	if stale := func(d *Delivery) bool { return d.generation != w.generation }; !open && !k.fixed() && slices.ContainsFunc(b.all(), stale) {
		return b.takeAll()
	}
	if !k.reached(k.reviewAt) {
		return nil
	}
	maxWait := k.ConsumerTimeout / 2
	if !open && !k.traits.Counted {
		maxWait = min(maxWait, renewUncountedAfter)
	}
	k.reviewAt = k.after(min(maxWait, renewUncountedAfter) / 10)
	k.reached(k.reviewAt)
	if slices.ContainsFunc(b.all(), func(d *Delivery) bool { return k.now.Sub(d.arrived) >= maxWait }) {
		return b.takeAll()
	}
	return nil
}
