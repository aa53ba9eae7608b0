package deadletter

import (
	"hash/maphash"
	"slices"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

// returns recognises, on one shard, the dead letters that a replay sent and that came
// back. A copy carries no mark of its replay, which a framework could drop or pass on to
// other messages. So a return is a letter that is new in the queue, is the same message
// as one that was sent, and failed where that was sent to.
type returns struct {
	sent map[uint64][]sentCopy // by identity

	// The letters in the queue that are not new: those that this pass has met, and the rest.
	met, unmet multiset
	passes     int

	betweenPasses int // how many arrived then, and are not yet met
}

type sentCopy struct {
	queue   string // where it would fail; "" if that is not known
	replays int
}

func newReturns() *returns {
	return &returns{sent: map[uint64][]sentCopy{}, met: multiset{}, unmet: multiset{}}
}

// identity is made from a message's id, or its body if it has none.
func identity(msg *message.Message) uint64 {
	if msg.UUID == "" {
		return maphash.Bytes(seed, msg.Payload)
	}
	return maphash.String(seed, msg.UUID)
}

// expect notes that msg, the copy of l, is being sent.
func (r *returns) expect(l *Letter, msg *message.Message, to Destination, redirected bool) {
	c := sentCopy{replays: wire.Count(msg.Metadata[millrace.HeaderReplayCount])}
	switch {
	case !redirected && !l.QueueAssumed:
		c.queue = l.Queue
	case to.Exchange == "":
		c.queue = to.Key
	}
	id := identity(msg)
	r.sent[id] = append(r.sent[id], c)
}

// forget notes that a letter was removed: one just like it would be new.
func (r *returns) forget(key uint64) { r.met.take(key) }

func (r *returns) beginPass(total int) {
	for key, n := range r.met {
		r.unmet[key] += n
	}
	clear(r.met)
	if r.passes++; r.passes > 1 {
		r.betweenPasses = max(total-r.unmet.size(), 0)
	}
}

// meet reports whether l, which was there when the pass began, is a return not yet counted.
func (r *returns) meet(l *Letter) bool {
	if key := keyOf(l); r.passes == 1 || r.unmet.take(key) {
		r.met.add(key)
		return false
	}
	r.betweenPasses = max(r.betweenPasses-1, 0)
	return r.arrive(l)
}

// metAll forgets the letters that someone else has removed.
func (r *returns) metAll() { clear(r.unmet) }

// arrive reports whether l, which is new, is a return.
func (r *returns) arrive(l *Letter) bool {
	r.met.add(keyOf(l))
	id := identity(l.Message)
	// Millrace and the broker keep the count of replays, and equal bodies alone prove little.
	counted := l.Source == SourceMillrace || l.Source == SourceBroker || l.Message.UUID == ""
	copies := r.sent[id]
	i := slices.IndexFunc(copies, func(c sentCopy) bool {
		return (c.queue == "" || l.QueueAssumed || l.Destination().Assumed || c.queue == l.Queue) && (!counted || l.Replays >= c.replays)
	})
	if i >= 0 {
		r.sent[id] = slices.Delete(copies, i, i+1)
	}
	return i >= 0
}
