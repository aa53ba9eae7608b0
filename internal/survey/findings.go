package survey

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/doctor"
)

// Findings are the doctor's, for the entries of a survey.
type Findings struct {
	At time.Time

	// Trouble says why little or nothing was checked.
	Trouble string

	hazards  []millrace.Hazard
	byQueue  map[string][]millrace.Hazard
	examined map[string]bool
}

// Examine runs the doctor, which takes 15 s longer if it is not quick and dead-lettering may have stalled.
func (s *Surveyor) Examine(ctx context.Context, entries []Entry, quick bool) *Findings {
	f := &Findings{byQueue: map[string][]millrace.Hazard{}, examined: map[string]bool{}}
	address := s.api.address
	config := doctor.Config{Connection: s.api.conn, URL: address.URL, ShardURLs: address.ShardURLs, TLS: address.TLS, Quick: quick}
	// The cure for a queue's type is to delete it and have Millrace declare it, which is no advice for another framework's.
	foreign := map[string]bool{}
	config.Ignore = func(h millrace.Hazard) bool { return foreign[h.Queue] && h.Kind == millrace.HazardQueueType }
	for _, e := range entries {
		foreign[e.Name()], foreign[e.Dead().Name] = e.isForeign, e.isForeign
		layout := topology.Queue{Name: e.Layout.Name, DeadLetter: topology.DeadLetter{Queue: e.Dead().Name}}
		// A second dead-letter queue is examined by itself, and so is one whose work queue has a name that Millrace would refuse.
		if f.examined[layout.Name] || layout.Validate() != nil || !e.Work().Exists {
			layout.Name = ""
		}
		if layout.Name != "" || !f.examined[e.Dead().Name] {
			config.Queues = append(config.Queues, doctor.Queue{Layout: layout, Discover: true})
		}
		f.examined[e.Name()], f.examined[e.Dead().Name] = true, true
	}
	report, err := doctor.Check(ctx, config)
	if f.At, f.hazards = time.Now(), report.Hazards; err != nil {
		f.Trouble = err.Error()
	}
	for _, b := range report.Brokers {
		if b.Trouble != "" {
			f.Trouble = b.Trouble
		}
	}
	for _, h := range f.hazards {
		f.byQueue[h.Queue] = append(f.byQueue[h.Queue], h)
	}
	// The doctor files a shared dead-letter queue under the first of its work queues.
	first := map[string]string{}
	for _, e := range entries {
		dlq := e.Dead().Name
		if _, seen := first[dlq]; seen {
			continue
		}
		first[dlq] = e.Name()
		for _, h := range f.byQueue[e.Name()] {
			if e.Name() != dlq && strings.Contains(h.Text, strconv.Quote(dlq)) {
				f.byQueue[dlq] = append(f.byQueue[dlq], h)
			}
		}
	}
	return f
}

// Covers reports whether the entry was among those that were examined.
func (f *Findings) Covers(e Entry) bool { return f.examined[e.Name()] && f.examined[e.Dead().Name] }

// Of returns the hazards of an entry's queues. f may be nil.
func (f *Findings) Of(e Entry) (hazards []millrace.Hazard) {
	if f == nil {
		return nil
	}
	for _, h := range slices.Concat(f.byQueue[e.Name()], f.byQueue[e.Dead().Name]) {
		if !slices.Contains(hazards, h) {
			hazards = append(hazards, h)
		}
	}
	return hazards
}

// Others returns the hazards that are no entry's: those of the broker and the ladder. f may be nil.
func (f *Findings) Others() []millrace.Hazard {
	if f == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(f.hazards), func(h millrace.Hazard) bool { return f.examined[h.Queue] })
}
