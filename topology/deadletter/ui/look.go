package ui

import (
	"context"
	"errors"
	"net/http"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/millrace-go/millrace/internal/choose"
	"github.com/millrace-go/millrace/topology/deadletter"
)

const (
	snapshotAge = 30 * time.Second // the oldest that a view takes while the lock is free
	quickToRead = 1000             // letters
	lossLasts   = 24 * time.Hour
	maxLosses   = 1024 // queues

	// These bound the questions about a snapshot, which can do without the answers.
	quickCheck = 500 * time.Millisecond
	slowCheck  = 3 * time.Second
)

// look is what one reading of a queue found, apart from the letters.
type look struct {
	deadletter.Pass
	Taken   time.Time
	Holder  *deadletter.Holder
	LeftOut int
	Hints   []string
	Times   string // how since and until were understood

	More, Fewer int // letters that the queue has now, beside those of the snapshot

	snapshot *deadletter.Snapshot
}

// look visits the chosen letters of a snapshot that is no older than maxAge, unless somebody
// has the lock. It does not take an outdated snapshot's word that nothing matches.
func (h *handler) look(ctx context.Context, s *selection, c *choose.Choice, maxAge time.Duration, visit func(deadletter.Letter)) (look, error) {
	found, err := h.snapshot(ctx, s, maxAge)
	if err != nil {
		h.losses.note(s, deadletter.Pass{}, err)
		return look{}, err
	}
	found.Pass, err = c.Each(ctx, found.snapshot, func(l deadletter.Letter) error { visit(l); return nil })
	h.losses.note(s, found.Pass, err)
	if found.Matched == 0 && (found.More > 0 || found.Fewer > 0) && maxAge > 0 {
		return h.look(ctx, s, c, 0, visit)
	}
	found.LeftOut, found.Hints, found.Times = c.LeftOut(), c.Hints(), c.Times()
	return found, err
}

// snapshot checks one that was kept against the queue as it is now. That gives way to the
// snapshot of whoever is changing the queue, and to a new one if the queue is quick to read.
func (h *handler) snapshot(ctx context.Context, s *selection, maxAge time.Duration) (look, error) {
	began := time.Now()
	kept, err := s.Snapshot(ctx, min(maxAge, h.jobs.sinceChangeBeside(s)))
	if err != nil {
		return look{}, err
	}
	found := look{Taken: kept.Taken, Holder: kept.Holder, snapshot: kept}
	if kept.Holder != nil || !kept.Taken.Before(began) || maxAge == 0 {
		return found, nil
	}
	had, has, isKnown := h.depths(ctx, s, kept)
	timeout := quickCheck
	if had != has {
		timeout = slowCheck
	}
	check, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	found.Holder, err = s.Holder(check) // without it, the page only says less
	switch holder := found.Holder; {
	case holder != nil && holder.Who != "" && holder.Doing != "reading", isKnown && had != has && max(had, has) < quickToRead:
		return h.snapshot(ctx, s, 0)
	case holder == nil && err == nil: // what a holder has taken is not in the depth
		found.More, found.Fewer = max(has-had, 0), max(had-has, 0)
	}
	return found, nil
}

// depths counts the letters in a snapshot and in the queue. Both are 0 unless they are known.
func (h *handler) depths(ctx context.Context, s *selection, kept *deadletter.Snapshot) (had, has int, isKnown bool) {
	ctx, cancel := context.WithTimeout(ctx, slowCheck)
	defer cancel()
	states, err := s.Inspect(ctx)
	if err != nil {
		return 0, 0, false
	}
	for _, state := range states {
		if state.Name == s.Name() {
			has += state.Messages
		}
	}
	// With one shard, the first letter gives the total.
	count := deadletter.Filter{Limit: 1}
	if len(s.Config().Connection.Shards) > 0 {
		count.Limit = 0
	}
	pass, err := kept.Each(ctx, count, func(deadletter.Letter) error { return nil })
	if h.losses.note(s, pass, err); err != nil { // for a queue that is too large to keep, that was a pass
		return 0, 0, false
	}
	return pass.Total, has, true
}

// ageFor is how old a snapshot may be for this request.
func ageFor(r *http.Request) time.Duration {
	if r.URL.Query().Has("refresh") {
		return 0
	}
	return snapshotAge
}

// asVisitor names the visitor to those who have to wait for the queue.
func asVisitor(r *http.Request, q *deadletter.Queue) *http.Request {
	page := q.Config().Reader
	if page == "" {
		page = "the page at " + cut(r.Host, 100)
	}
	return r.WithContext(deadletter.WithReader(r.Context(), page+" for "+hostname(r.RemoteAddr)))
}

// loss is dead letters that left a queue because it was read.
type loss struct {
	At     time.Time
	Detail string
}

// losses keep the latest of each queue on its pages, since the visitor whose look
// met it may have left, and the next look finds only a shorter queue.
type losses struct{ byQueue *lru.Cache[string, loss] }

func newLosses() losses {
	byQueue, _ := lru.New[string, loss](maxLosses) // fails only for a size below 1
	return losses{byQueue}
}

func (l losses) note(s *selection, pass deadletter.Pass, err error) {
	switch {
	case errors.Is(err, deadletter.ErrVanished):
		l.byQueue.Add(s.Name(), loss{time.Now(), err.Error()})
	case pass.Vanished > 0:
		l.byQueue.Add(s.Name(), loss{time.Now(), count(pass.Vanished, "dead letter") + " did not come back to the queue"})
	}
}

func (l losses) of(s *selection) *loss {
	if latest, found := l.byQueue.Peek(s.Name()); found && time.Since(latest.At) < lossLasts {
		return &latest
	}
	return nil
}
