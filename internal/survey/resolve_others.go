package survey

import (
	"context"

	"github.com/millrace-go/millrace"
)

// Candidate is a dead-letter queue that could be a work queue's.
type Candidate struct {
	Name string `json:"name"`

	// Ready is too low if someone is reading the queue, or if its leader did not answer.
	Ready int `json:"ready"`

	// IsCommon says that any service may use it, and that nothing ties it to this one.
	IsCommon bool `json:"common"`
}

// CandidatesOf returns for each work queue all that [DeadLetterQueueOf] chooses among.
func CandidatesOf(ctx context.Context, conn millrace.Connection, works ...string) (map[string][]Candidate, error) {
	b, err := dial(ctx, conn, 0)
	if err != nil {
		return nil, err
	}
	defer b.close()
	r := resolver{brokers: b}
	var common []Candidate
	if r.hasErrorQueue() {
		common = append(common, Candidate{nServiceBusErrors, r.queue(nServiceBusErrors).Ready, true})
	}
	if r.isIdle(symfonyFailures) {
		common = append(common, Candidate{symfonyFailures, r.queue(symfonyFailures).Ready, true})
	}
	found := map[string][]Candidate{}
	for _, work := range works {
		var own []Candidate
		for _, a := range affixes {
			if q := r.queue(a.add(work)); q.Exists && (a.certain || r.isIdle(a.add(work))) {
				own = append(own, Candidate{Name: a.add(work), Ready: q.Ready})
			}
		}
		found[work] = own
		for _, c := range common {
			if c.Name != work && (len(own) == 0 || c.Ready > 0) {
				found[work] = append(found[work], c)
			}
		}
	}
	return found, r.err
}

// HasQueue reports whether some shard has a queue of that name, or does not let the account ask.
func HasQueue(ctx context.Context, conn millrace.Connection, name string) (bool, error) {
	b, err := dial(ctx, conn, 0)
	if err != nil {
		return false, err
	}
	defer b.close()
	r := resolver{brokers: b}
	q := r.queue(name)
	return q.Exists || q.Refused, r.err
}
