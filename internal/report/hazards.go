package report

import (
	"maps"
	"slices"
	"sync"

	"github.com/millrace-go/millrace"
)

// Hazards keeps the hazards that are there now, and reports each as it comes and goes.
// Its zero value is ready, and it is safe for concurrent use.
type Hazards struct {
	mu      sync.Mutex
	present map[string][]millrace.Hazard // by finder
}

// Set replaces what one finder has found. A hazard whose Text has changed is not reported
// again, unless its Severity or Fix has too. The caller holds no lock.
func (h *Hazards) Set(r Reporter, finder string, found ...millrace.Hazard) {
	h.mu.Lock()
	before := h.present[finder]
	if h.present == nil {
		h.present = map[string][]millrace.Hazard{}
	}
	if h.present[finder] = slices.Clone(found); len(found) == 0 {
		delete(h.present, finder)
	}
	h.mu.Unlock()

	announce(r, millrace.EventHazardGone, before, found)
	announce(r, millrace.EventHazard, found, before)
}

// announce reports the hazards that are not among the others.
func announce(r Reporter, kind millrace.EventKind, hazards, others []millrace.Hazard) {
	for _, hazard := range hazards {
		if !slices.ContainsFunc(others, func(other millrace.Hazard) bool { other.Text = hazard.Text; return other == hazard }) {
			r.Emit(millrace.Event{Kind: kind, Queue: hazard.Queue, Shard: hazard.Shard, Err: hazard})
		}
	}
}

// All returns those of every finder, in a steady order.
func (h *Hazards) All() (all []millrace.Hazard) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, finder := range slices.Sorted(maps.Keys(h.present)) {
		all = append(all, h.present[finder]...)
	}
	return all
}
