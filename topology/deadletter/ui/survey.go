package ui

import (
	"context"
	"net/http"

	"github.com/millrace-go/millrace/topology/deadletter"
)

// surveyor knows which queues the page shows.
type surveyor struct{}

func newSurveyor(context.Context, []*deadletter.Queue, *deadletter.Config, []string) (*surveyor, error) {
	return &surveyor{}, nil
}

// wait returns when nothing runs in the background.
func (s *surveyor) wait() {}

// lookup returns nil unless the page shows that queue. Either name may be empty.
func (h *handler) lookup(_ context.Context, work, dlq string) *deadletter.Queue {
	for _, q := range h.config.Queues {
		if q.WorkQueue() == work && (dlq == "" || q.Name() == dlq) {
			return q
		}
	}
	return nil
}

func (h *handler) waiting(w http.ResponseWriter, r *http.Request)   { h.overview(w, r) }
func (h *handler) schedules(w http.ResponseWriter, r *http.Request) { h.overview(w, r) }
