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
	snapshotAge  = 30 * time.Second       // the oldest that a view takes while the lock is free
	quickToRead  = 1000                   // letters
	checkTimeout = 500 * time.Millisecond // for each question about a snapshot, which can do without the answer
	lossLasts    = 24 * time.Hour
	maxLosses    = 1024 // queues
)

// look is what one reading of a queue found, apart from the letters.
type look struct {
	deadletter.Pass
	Taken   time.Time
	Holder  *deadletter.Holder
	LeftOut int
	Hints   []string
	Times   string // how since and until were understood

	snapshot *deadletter.Snapshot
}

// look visits the chosen letters of a snapshot that is no older than maxAge,
// unless somebody has the lock.
func (h *handler) look(ctx context.Context, s *selection, c *choose.Choice, maxAge time.Duration, visit func(deadletter.Letter)) (look, error) {
	snapshot, holder, err := h.snapshot(ctx, s, maxAge)
	if err != nil {
		h.losses.note(s, deadletter.Pass{}, err)
		return look{}, err
	}
	pass, err := c.Each(ctx, snapshot, func(l deadletter.Letter) error { visit(l); return nil })
	h.losses.note(s, pass, err)
	return look{Pass: pass, Taken: snapshot.Taken, Holder: holder, LeftOut: c.LeftOut(), Hints: c.Hints(), Times: c.Times(), snapshot: snapshot}, err
}

// snapshot also says who holds the queue. A kept snapshot is checked against the
// queue's depth, so that a page does not call a queue empty that has filled again.
func (h *handler) snapshot(ctx context.Context, s *selection, maxAge time.Duration) (*deadletter.Snapshot, *deadletter.Holder, error) {
	began := time.Now()
	kept, err := s.Snapshot(ctx, min(maxAge, h.jobs.sinceChangeBeside(s)))
	if err != nil {
		return nil, nil, err
	}
	if kept.Holder != nil || !kept.Taken.Before(began) {
		return kept, kept.Holder, nil
	}
	check, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	states, err := s.Inspect(check)
	depth := 0
	for _, state := range states {
		if state.Name == s.Name() {
			depth += state.Messages
		}
	}
	if err != nil {
		return kept, nil, nil //nolint:nilerr // the snapshot is still worth showing
	}
	if depth < quickToRead {
		pass, err := kept.Each(check, deadletter.Filter{Limit: 1}, func(deadletter.Letter) error { return nil })
		if err == nil && pass.Total < quickToRead && pass.Total != depth {
			if kept, err = s.Snapshot(ctx, 0); err != nil {
				return nil, nil, err
			}
			return kept, kept.Holder, nil
		}
	}
	holder, _ := s.Holder(check) // without it, the page only says less
	return kept, holder, nil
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
