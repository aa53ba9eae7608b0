package consume

import (
	"sync"
	"sync/atomic"
	"time"
)

// mailbox is how others reach a consumer's owner. A parcel posts at most three
// notices, so the prefetch bounds it.
type mailbox struct {
	bell chan struct{}

	paused         atomic.Bool               // by the user
	suspendedUntil atomic.Pointer[time.Time] // by a breaker; once it has passed, one message at a time
	suspects       atomic.Bool               // the suspects queue was seen to hold some
	drained        atomic.Bool               // the work queue was seen to be empty

	mu      sync.Mutex
	notices []notice
}

// notice says what became of a parcel.
type notice struct {
	parcel *parcel
	fate   fate
}

type fate int

const (
	released fate = iota // it needs its worker no longer
	held                 // and will be long

	// The rest are final.
	acked
	rejected
	again       // it is to be handed out once more
	returned    // it goes back to the broker
	interrupted // the same, while its handler still runs
)

func (m *mailbox) post(p *parcel, f fate) {
	m.mu.Lock()
	m.notices = append(m.notices, notice{p, f})
	m.mu.Unlock()
	m.ring()
}

func (m *mailbox) ring() {
	select {
	case m.bell <- struct{}{}:
	default:
	}
}

// take trades an emptied slice for the notices.
func (m *mailbox) take(spare []notice) []notice {
	clear(spare)
	m.mu.Lock()
	defer m.mu.Unlock()
	notices := m.notices
	m.notices = spare[:0]
	return notices
}
