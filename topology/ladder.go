package topology

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/millrace-go/millrace/internal/wire"
)

const (
	// DelayUnit is the step to which a [Ladder] rounds delays up: 50 ms.
	DelayUnit = wire.DelayUnit

	// MaxDelay is a [Ladder]'s longest delay, about 621 days.
	MaxDelay = wire.MaxDelay

	maxLadderName = 200
)

// Ladder holds delayed messages in the broker. Level n is a queue in which every
// message waits 2^n times [DelayUnit], and a message stops at the levels that add
// up to its delay. So any delays need at most 30 levels, and a long one blocks no
// short one. The zero value is the ladder that all services of a vhost share.
//
// A publisher declares the levels that it needs, when it first needs them.
type Ladder struct {
	// Name starts the names of its queues and exchanges. A destination that is
	// full holds up the whole ladder, so give a service its own if that matters.
	// Default: "millrace.delay".
	Name string

	// SentTTL is how long "<Name>.sent" keeps a copy of each message that was
	// released to an exchange. The broker cannot tell which of those no binding
	// matched. All users of a ladder must agree on it. Default: 7 days.
	SentTTL time.Duration

	// Existing is for accounts that may not declare: the ladder is taken to
	// exist, and only destinations are bound to it.
	Existing bool
}

// WithDefaults returns l with every default filled in.
func (l Ladder) WithDefaults() Ladder {
	l.Name, l.SentTTL = cmp.Or(l.Name, "millrace.delay"), cmp.Or(l.SentTTL, 7*24*time.Hour)
	return l
}

// Validate reports what the broker would refuse.
func (l Ladder) Validate() error {
	l = l.WithDefaults()
	v := validator{subject: fmt.Sprintf("ladder %.40q", l.Name)}
	if len(l.Name) > maxLadderName {
		v.fail("Name", "is %d bytes: shorten it to %d", len(l.Name), maxLadderName)
	} else if v.checkName("Name", l.Name) {
		v.checkUnreserved("Name", l.Name)
	}
	v.checkDuration("SentTTL", l.SentTTL)
	return errors.Join(v.problems...)
}

// OrphansQueue is where messages go whose destination was deleted while they waited.
func (l Ladder) OrphansQueue() string { return l.part("orphans") }

// SentQueue has the copies that [Ladder.SentTTL] describes.
func (l Ladder) SentQueue() string { return l.part("sent") }

func (l Ladder) part(name string) string { return l.WithDefaults().Name + "." + name }

// Plan validates l and returns what it needs on the broker for delays up to longest.
func (l Ladder) Plan(longest time.Duration) (Plan, error) {
	if err := l.Validate(); err != nil {
		return Plan{}, err
	}
	l = l.WithDefaults()
	out, due, orphans := wire.LadderLevel(l.Name, -1), wire.LadderDue(l.Name), l.OrphansQueue()
	plan := Plan{Exchanges: []PlannedExchange{{Name: orphans, Kind: Fanout}, {Name: due, Kind: Headers, Alternate: orphans}, {Name: out, Kind: Headers}}}
	add := func(queue, exchange string, match map[string]any, options queueOptions) {
		plan.Queues = append(plan.Queues, PlannedQueue{Name: queue, Role: RoleDelay, Arguments: options.arguments()})
		plan.Bindings = append(plan.Bindings, PlannedBinding{Exchange: exchange, Queue: queue, Arguments: match})
	}
	plan.Bindings = []PlannedBinding{{Exchange: out, ToExchange: due}}
	add(orphans, orphans, nil, queueOptions{})
	// The broker keeps, and stalls on, a message that reaches no queue at all.
	add(l.SentQueue(), out, wire.Matching(wire.HeaderLadderCopy, wire.CopyKeep), queueOptions{ttl: l.SentTTL})
	add(l.part("discard"), out, wire.Matching(wire.HeaderLadderCopy, wire.CopyDiscard), queueOptions{ttl: time.Millisecond})

	for n := range wire.TopLevel(longest) + 1 {
		name, below := wire.LadderLevel(l.Name, n), wire.LadderLevel(l.Name, n-1)
		plan.Exchanges = append(plan.Exchanges, PlannedExchange{Name: name, Kind: Headers, Alternate: below})
		add(name, name, wire.Matching(wire.HeaderLevel(n), "1"), queueOptions{ttl: DelayUnit << n, deadLetterTo: &route{exchange: below}})
	}
	return plan, nil
}
