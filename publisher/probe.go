package publisher

import (
	"math/bits"
	"time"
)

// A channel that the broker closes takes its unconfirmed messages along, and they
// are sent twice. So a message that is likely to close it goes as a probe, with
// nothing else in flight: the first for an exchange, and any that is larger than
// those before it.

const (
	// probePatience bounds the wait on either side of a probe, so that a queue
	// which is slow to confirm does not hold up the others.
	probePatience = 250 * time.Millisecond
	// smallBody is a size that no broker refuses.
	smallBody = 4 << 10
	// maxProbed bounds what a shared lane remembers.
	maxProbed = 1024
)

// probed is the body size that each exchange has been tried with on a channel,
// rounded up to a power of two, as the broker's limits are.
type probed map[string]int

func (p probed) covers(e *entry) bool {
	size, ok := p[e.exchange]
	return ok && len(e.publishing.Body) <= size
}

func (p probed) add(e *entry) {
	if len(p) == maxProbed {
		clear(p)
	}
	p[e.exchange] = 1 << bits.Len(uint(max(len(e.publishing.Body), smallBody)-1))
}

// admits reports whether e may be sent now.
func (c *channel) admits(e *entry) bool {
	if e.delayed != nil && !c.prepared.covers(e.delayed) {
		c.unprepared = e.delayed
		return false
	}
	if x := e.toDeclare(); x.name != "" && !c.declared[x] {
		c.undeclared = x
		return false
	}
	n := len(c.flights)
	if n == 0 {
		return true
	}
	switch last := &c.flights[n-1]; {
	case n == window, e.suspicion != clean, last.suspicion != clean:
		return false
	case last.probe, !c.probed.covers(e):
		return time.Since(last.sentAt) > probePatience
	}
	return true
}
