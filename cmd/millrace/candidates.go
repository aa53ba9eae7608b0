package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/survey"
)

// candidates returns every dead-letter queue that could be one of the work queues'.
func (a *app) candidates(ctx context.Context, conn millrace.Connection, works ...string) map[string][]survey.Candidate {
	if len(works) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	found, err := survey.CandidatesOf(ctx, conn, works...)
	if err != nil {
		a.notef("Warning: could not look for further dead-letter queues: %v", err)
	}
	return found
}

func describeCandidate(work string, c survey.Candidate) string {
	return fmt.Sprintf("%s may hold dead letters of %s too, and has %s: --dlq %s reads it", c.Name, work, count(c.Ready, "message"), c.Name)
}

// addCandidates gives each named work queue the dead-letter queues that have no row of their own.
func (a *app) addCandidates(ctx context.Context, v *view, t thresholds, names []string, all []health) {
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		return !slices.ContainsFunc(all, func(h health) bool { return h.Queue == name })
	})
	found := a.candidates(ctx, v.conn, names...)
	for i := range all {
		h := &all[i]
		for _, c := range found[h.Queue] {
			if slices.ContainsFunc(all, func(row health) bool { return row.Queue == h.Queue && row.DeadLetterQueue == c.Name }) {
				continue
			}
			h.OtherDeadLetterQueues = append(h.OtherDeadLetterQueues, c)
			// It counts if it has as good a claim as the one in the row. QUEUE.dlq has the best.
			isPeer := h.DeadLetterQueue != h.Queue+".dlq" && c.IsCommon != survey.IsPrivate(h.Queue, h.DeadLetterQueue)
			if isPeer && t.maxDeadLetters >= 0 && c.Ready > t.maxDeadLetters {
				h.Problems, h.OK = append(h.Problems, describeCandidate(h.Queue, c)), false
			} else {
				a.notef("%s.", describeCandidate(h.Queue, c))
			}
		}
		delete(found, h.Queue)
	}
}
