package topology

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Plan lists what a [Queue] needs on the broker, each part in the order in
// which it is declared. All of it is durable, and none of it is deleted
// automatically.
type Plan struct {
	Exchanges []PlannedExchange `json:"exchanges"`
	Queues    []PlannedQueue    `json:"queues"`
	Bindings  []PlannedBinding  `json:"bindings"`
}

// PlannedExchange is an exchange in a [Plan].
type PlannedExchange struct {
	Name string       `json:"name"`
	Kind ExchangeKind `json:"kind"`

	// Alternate gets the messages that no binding matches.
	Alternate string `json:"alternate,omitempty"`

	// Existing marks an exchange that is checked but never declared: the broker's own,
	// or that of a [Binding] which says so. Its Kind may then be empty.
	Existing bool `json:"existing,omitempty"`
}

// PlannedQueue is a queue in a [Plan].
type PlannedQueue struct {
	Name string `json:"name"`
	Role Role   `json:"role"`

	// Arguments holds strings, booleans and int64 values.
	Arguments map[string]any `json:"arguments,omitempty"`

	// Existing marks the work queue under [SideQueuesOnly], which is checked
	// but never declared. Its arguments are unknown.
	Existing bool `json:"existing,omitempty"`
}

// PlannedBinding is a binding in a [Plan].
type PlannedBinding struct {
	Exchange   string         `json:"exchange"`
	Queue      string         `json:"queue,omitempty"`
	ToExchange string         `json:"to_exchange,omitempty"` // in place of Queue
	Key        string         `json:"key"`
	Arguments  map[string]any `json:"arguments,omitempty"`
}

// Role is what a queue in a [Plan] is for.
type Role string

// The roles of the queues in a [Plan].
const (
	RoleWork       Role = "work"
	RoleRetry      Role = "retry"
	RoleDeadLetter Role = "dead-letter"
	RoleSuspects   Role = "suspects"
	RoleNotes      Role = "notes" // see [Queue.NotesQueue]
	RoleDelay      Role = "delay" // a part of a [Ladder]
	RoleRate       Role = "rate"  // see [SharedRate]
)

// Plan validates q and returns what it needs on the broker. Under [VerifyOnly]
// that is the whole layout, for someone with more permissions to create.
func (q Queue) Plan() (Plan, error) {
	if err := q.Validate(); err != nil {
		return Plan{}, err
	}
	var plan Plan
	for _, level := range q.Levels() {
		plan.merge(level.plan())
	}
	return plan, nil
}

func (q Queue) plan() Plan {
	dead := q.DeadLetter
	plan := Plan{Queues: q.plannedQueues()}
	plan.bind(dead.Queue, Binding{Exchange: dead.Exchange, Key: dead.Key, Kind: dead.Kind})
	for _, b := range q.Bindings {
		plan.bind(q.Name, b)
	}
	return plan
}

// plannedQueues puts each queue after the one that it dead-letters to.
func (q Queue) plannedQueues() []PlannedQueue {
	planned := func(name string, role Role, options queueOptions) PlannedQueue {
		return PlannedQueue{Name: name, Role: role, Arguments: options.arguments()}
	}
	dead := q.DeadLetter
	rejects := &route{exchange: dead.Exchange, key: dead.Key}
	if q.Retry.Layout == RetryByReject {
		rejects = toQueue(q.RetryQueue(0))
	}

	work := PlannedQueue{Name: q.Name, Role: RoleWork, Existing: true}
	if q.Declare != SideQueuesOnly {
		work = planned(q.Name, RoleWork, queueOptions{
			queueType:       q.Type,
			deadLetterTo:    rejects,
			ttl:             q.TTL,
			maxLength:       q.MaxLength,
			maxPriority:     q.MaxPriority,
			singleActive:    q.SingleActiveConsumer || q.Ordered,
			consumerTimeout: q.ConsumerTimeout,
		})
	}
	var retries []PlannedQueue
	for _, delay := range q.Retry.queuedDelays() {
		retries = append(retries, planned(q.RetryQueue(delay), RoleRetry, queueOptions{deadLetterTo: toQueue(q.Name), ttl: delay}))
	}

	queues := []PlannedQueue{planned(dead.Queue, RoleDeadLetter, queueOptions{ttl: dead.TTL, maxLength: dead.MaxLength})}
	if q.Retry.Layout == RetryByReject {
		// These two point at each other. The retry queue goes first because it
		// starts empty, and would keep a message until its target appeared.
		queues = append(append(queues, retries...), work)
	} else {
		queues = append(append(queues, work), retries...)
	}
	if q.Ordered {
		return append(queues, planned(q.NotesQueue(), RoleNotes, queueOptions{}))
	}
	// Last, so that a layout which the work queue refuses leaves no suspects
	// queue behind to conflict with the corrected one.
	return append(queues, planned(q.SuspectsQueue(), RoleSuspects, queueOptions{deadLetterTo: rejects, consumerTimeout: q.ConsumerTimeout}))
}

func (p *Plan) bind(queue string, b Binding) {
	exchange := PlannedExchange{Name: b.Exchange, Kind: b.Kind, Existing: b.Existing || strings.HasPrefix(b.Exchange, reservedPrefix)}
	if !slices.Contains(p.Exchanges, exchange) {
		p.Exchanges = append(p.Exchanges, exchange)
	}
	p.Bindings = append(p.Bindings, PlannedBinding{Exchange: b.Exchange, Queue: queue, Key: b.Key, Arguments: b.arguments()})
}

// planAll plans several queues, and refuses those that disagree about something
// they share. The broker would refuse too, but only after creating one side.
func planAll(queues []Queue) ([]Plan, error) {
	var problems []error
	plans := make([]Plan, len(queues))
	for i, q := range queues {
		var err error
		plans[i], err = q.Plan()
		problems = append(problems, err)
		for j, earlier := range plans[:i] {
			if what := earlier.disagreement(plans[i]); what != "" {
				problems = append(problems, fmt.Errorf("topology: queues %q and %q both need %s: make them agree, or use different names",
					queues[j].Name, q.Name, what))
			}
		}
	}
	return plans, errors.Join(problems...)
}

// disagreement describes something that both plans declare, but differently.
func (p Plan) disagreement(other Plan) string {
	for _, a := range p.Exchanges {
		for _, b := range other.Exchanges {
			if a.Name == b.Name && a.Kind != b.Kind && a.Kind != "" && b.Kind != "" {
				return fmt.Sprintf("exchange %q, with Kind %s and %s", a.Name, a.Kind, b.Kind)
			}
		}
	}
	for _, a := range p.Queues {
		for _, b := range other.Queues {
			if a.Name == b.Name && !a.Existing && !b.Existing && !maps.Equal(a.Arguments, b.Arguments) {
				return fmt.Sprintf("queue %q, with arguments %v and %v", a.Name, a.Arguments, b.Arguments)
			}
		}
	}
	return ""
}
