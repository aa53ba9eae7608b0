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
	lossLasts   = 24 * time.Hour
	maxLosses   = 1024 // queues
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
	snapshot, err := s.Snapshot(ctx, maxAge)
	if err != nil {
		h.losses.note(s, deadletter.Pass{}, err)
		return look{}, err
	}
	pass, err := c.Each(ctx, snapshot, func(l deadletter.Letter) error { visit(l); return nil })
	h.losses.note(s, pass, err)
	return look{Pass: pass, Taken: snapshot.Taken, Holder: snapshot.Holder, LeftOut: c.LeftOut(), Hints: c.Hints(), Times: c.Times(), snapshot: snapshot}, err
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
