package topology

import (
	"fmt"
	"slices"
)

// Priority is one of the four levels of a [Queue] that has Priorities.
type Priority int

// The levels. A higher one is served first.
const (
	Low Priority = iota - 1
	Normal
	High
	Critical
)

// String returns the level's name, which ends its queue's.
func (p Priority) String() string {
	if p < Low || p > Critical {
		return fmt.Sprintf("Priority(%d)", int(p))
	}
	return [...]string{"low", "normal", "high", "critical"}[p-Low]
}

// Level returns the layout of one level: a work queue such as "orders.high" with
// retry and suspects queues of its own, and q's dead-letter queue. [Normal] has
// q's own name.
func (q Queue) Level(p Priority) Queue {
	q = q.WithDefaults()
	q.Priorities = false
	q.Bindings = slices.DeleteFunc(q.Bindings, func(b Binding) bool { return b.Priority != p })
	for i := range q.Bindings {
		q.Bindings[i].Priority = Normal
	}
	if p != Normal {
		q.Name += "." + p.String()
		if q.Declare == SideQueuesOnly {
			q.Declare = Everything
		}
	}
	return q
}

// Levels returns the layouts of q's levels, highest first. Without Priorities
// there is one.
func (q Queue) Levels() []Queue {
	if !q.Priorities {
		return []Queue{q.WithDefaults()}
	}
	return []Queue{q.Level(Critical), q.Level(High), q.Level(Normal), q.Level(Low)}
}

func (v *validator) checkPriorities() {
	q := v.queue
	for i, b := range q.Bindings {
		if b.Priority < Low || b.Priority > Critical || b.Priority != Normal && !q.Priorities {
			v.fail(fmt.Sprintf("Bindings[%d].Priority", i), "is %v: use Low, Normal, High or Critical, and set Priorities", b.Priority)
		}
	}
	if !q.Priorities {
		return
	}
	if q.SingleActiveConsumer && !q.Ordered {
		v.fail("Priorities", "cannot be used with SingleActiveConsumer, since each level could choose another consumer: remove one of them")
	}
	if q.MaxPriority > 0 {
		v.fail("Priorities", "replaces MaxPriority: remove one of them")
	}
}

// merge adds what other has and p has not.
func (p *Plan) merge(other Plan) {
	for _, e := range other.Exchanges {
		if !slices.Contains(p.Exchanges, e) {
			p.Exchanges = append(p.Exchanges, e)
		}
	}
	shared := map[string]bool{}
	for _, q := range other.Queues {
		if shared[q.Name] = slices.ContainsFunc(p.Queues, func(have PlannedQueue) bool { return have.Name == q.Name }); !shared[q.Name] {
			p.Queues = append(p.Queues, q)
		}
	}
	p.Bindings = append(p.Bindings, slices.DeleteFunc(other.Bindings, func(b PlannedBinding) bool { return shared[b.Queue] })...)
}
