package ui

import (
	"net/http"
	"sync"

	"github.com/millrace-go/millrace/topology"
)

// depths is one work queue at a glance.
type depths struct {
	*selection
	Work, Dead topology.QueueState
	Retrying   int
	HasRetries bool                  // a retry queue is found only by its delay
	Others     []topology.QueueState // the side queues that exist
	Problem    *problem
}

func (h *handler) overview(w http.ResponseWriter, r *http.Request) {
	all := make([]depths, len(h.config.Queues))
	var readers sync.WaitGroup
	slots := make(chan struct{}, 16) // each has a connection
	for i, q := range h.config.Queues {
		slots <- struct{}{}
		readers.Go(func() {
			defer func() { <-slots }()
			d := &all[i]
			d.selection = &selection{Queue: q}
			states, err := q.Inspect(r.Context())
			if err != nil {
				problem := explain(err)
				d.Problem = &problem
			}
			for _, state := range states {
				d.add(state)
			}
		})
	}
	readers.Wait()
	h.render(w, http.StatusOK, "overview", view{Title: "Queues", Data: all})
}

func (d *depths) add(state topology.QueueState) {
	switch {
	case !state.Exists:
	case state.Name == d.Name():
		d.Dead = state
	case state.Name == d.WorkQueue():
		d.Work = state
	default:
		d.Others = append(d.Others, state)
		if state.Role == topology.RoleRetry {
			d.Retrying, d.HasRetries = d.Retrying+state.Messages, true
		}
	}
}
