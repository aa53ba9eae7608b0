package publisher

import (
	"math/bits"
	"time"
)

// A channel that the broker closes takes its unconfirmed messages along, and they
// are sent twice. So a message that is likely to close it goes as a probe, with
// nothing else in flight: the first for an exchange, and any that is larger than
// those before it. So does the first for a destination, whose queue may jam the channel.

const (
	// probePatience bounds the wait on either side of a probe. Other destinations
	// wait behind it for longer, as long as it can still be set aside.
	probePatience = 250 * time.Millisecond
	// probeWindow is how many flights a probe that is overdue may have behind it.
	probeWindow = 32
	// smallBody is a size that no broker refuses.
	smallBody = 4 << 10
	// maxProbed bounds what a shared lane remembers.
	maxProbed = 1024
	// maxProbedTargets bounds the round trips that keys without number would cost.
	maxProbedTargets = 64
)

// probed is what a channel has been tried with.
type probed struct {
	sizes   map[string]int // by exchange, rounded up to a power of two, as the broker's limits are
	targets map[target]bool
}

func (p probed) covers(e *entry) bool {
	size, ok := p.sizes[e.exchange]
	// Replies go to ever new queues, which are seldom quorum queues.
	return ok && len(e.publishing.Body) <= size && (len(p.targets) == maxProbedTargets || e.route == replyRoute || p.targets[e.target()])
}

func (p probed) add(e *entry) {
	if len(p.sizes) == maxProbed {
		clear(p.sizes)
	}
	p.sizes[e.exchange] = max(p.sizes[e.exchange], 1<<bits.Len(uint(max(len(e.publishing.Body), smallBody)-1)))
	if len(p.targets) < maxProbedTargets {
		p.targets[e.target()] = true
	}
}

// admits reports whether e may be sent now.
func (c *channel) admits(e *entry) bool {
	if l := &c.leaving; l.as != serving && (e.number > l.through || time.Now().After(l.by)) {
		return false
	}
	if x := e.toDeclare(); x.name != "" && !c.declared[x] {
		c.undeclared = x
		return false
	}
	if e.delayed != nil && !c.prepared.covers(e.delayed) && e.delayed != c.madeWayFor {
		c.unprepared = e.delayed
		return false
	}
	n := len(c.flights)
	if n == 0 {
		return true
	}
	switch last := &c.flights[n-1]; {
	case !c.hasCredit(), e.suspicion != clean, last.suspicion != clean:
		return false
	case c.flights[0].probe && (n >= probeWindow || c.flights[0].target() != e.target() && !c.stall.endured):
		return false
	case last.probe, !c.probed.covers(e):
		return time.Since(last.sentAt) > probePatience
	}
	return true
}
