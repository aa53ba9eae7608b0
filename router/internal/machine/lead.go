package machine

import (
	"slices"
	"time"
)

const (
	minLead = time.Millisecond // less is not worth starting early for
	maxLead = 5 * time.Second
)

// lead is how long runs take from their start to their first attempt, mostly in the dedup store.
// If they started only once there is a permit, a slow store would leave much of the rate unused.
type lead struct {
	usual  time.Duration // it leaves out the slowest of the recent ones
	recent [4]time.Duration
	next   int
}

func (l *lead) note(took time.Duration) {
	l.recent[l.next], l.next = min(took, maxLead), (l.next+1)%len(l.recent)
	sorted := l.recent
	slices.Sort(sorted[:])
	if l.usual = sorted[len(sorted)-2]; l.usual < minLead {
		l.usual = 0
	}
}
