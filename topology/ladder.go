package topology

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"strconv"
	"time"

	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/wire"
)

const (
	// DelayUnit is the step to which a [Ladder] rounds delays up.
	DelayUnit = 50 * time.Millisecond

	// MaxDelay is a [Ladder]'s longest delay, about 621 days.
	MaxDelay = (1<<30 - 1) * DelayUnit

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

	// Keep is how long "<Name>.sent" keeps a copy of each message that was
	// released to an exchange. The broker cannot tell which of those no binding
	// matched. All users of a ladder must agree on it. Default: 7 days.
	Keep time.Duration

	// Existing is for accounts that may not declare: the ladder is taken to
	// exist, and only destinations are bound to it.
	Existing bool
}

// WithDefaults returns l with every default filled in.
func (l Ladder) WithDefaults() Ladder {
	l.Name, l.Keep = cmp.Or(l.Name, "millrace.delay"), cmp.Or(l.Keep, 7*24*time.Hour)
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
	v.checkDuration("Keep", l.Keep)
	return errors.Join(v.problems...)
}

// OrphansQueue is where messages go whose destination was deleted while they waited.
func (l Ladder) OrphansQueue() string { return l.part("orphans") }

// SentQueue has the copies that [Ladder.Keep] describes.
func (l Ladder) SentQueue() string { return l.part("sent") }

// Entrance is the exchange by which a message with this delay, or a shorter one, enters.
func (l Ladder) Entrance(delay time.Duration) string { return l.level(topLevel(delay)) }

func (l Ladder) part(name string) string { return l.WithDefaults().Name + "." + name }

func (l Ladder) level(n int) string {
	if n < 0 {
		return l.part("out")
	}
	return l.part(strconv.Itoa(n))
}

func topLevel(delay time.Duration) int {
	units := (min(max(delay, 1), MaxDelay) + DelayUnit - 1) / DelayUnit
	return bits.Len64(uint64(units)) - 1
}

// Plan validates l and returns what it needs on the broker for delays up to longest.
func (l Ladder) Plan(longest time.Duration) (Plan, error) {
	if err := l.Validate(); err != nil {
		return Plan{}, err
	}
	l = l.WithDefaults()
	out, due, orphans := l.level(-1), l.part("due"), l.OrphansQueue()
	plan := Plan{Exchanges: []PlannedExchange{{Name: orphans, Kind: Fanout}, {Name: due, Kind: Headers, Alternate: orphans}, {Name: out, Kind: Headers}}}
	add := func(queue, exchange string, match map[string]any, options queueOptions) {
		plan.Queues = append(plan.Queues, PlannedQueue{Name: queue, Role: RoleDelay, Arguments: options.arguments()})
		plan.Bindings = append(plan.Bindings, PlannedBinding{Exchange: exchange, Queue: queue, Arguments: match})
	}
	plan.Bindings = []PlannedBinding{{Exchange: out, ToExchange: due}}
	add(orphans, orphans, nil, queueOptions{})
	// The broker keeps, and stalls on, a message that reaches no queue at all.
	add(l.SentQueue(), out, matching(wire.HeaderLadderCopy, wire.CopyKeep), queueOptions{ttl: l.Keep})
	add(l.part("discard"), out, matching(wire.HeaderLadderCopy, wire.CopyDiscard), queueOptions{ttl: time.Millisecond})

	for n := range topLevel(longest) + 1 {
		name, below := l.level(n), l.level(n-1)
		plan.Exchanges = append(plan.Exchanges, PlannedExchange{Name: name, Kind: Headers, Alternate: below})
		add(name, name, matching(wire.HeaderLevel(n), "1"), queueOptions{ttl: DelayUnit << n, deadLetterTo: &route{exchange: below}})
	}
	return plan, nil
}

func matching(header, value string) map[string]any {
	return map[string]any{argMatch: "all", header: value}
}

// DeclareOn declares the ladder for delays up to longest, unless it is Existing.
// Pass a connection's Channel method, as to [Queue.DeclareOn].
func (l Ladder) DeclareOn(open func() (*amqp091.Channel, error), longest time.Duration) error {
	plan, err := l.Plan(longest)
	if err != nil || l.Existing {
		return err
	}
	d := declarer{open: open}
	defer d.close()
	return d.apply(plan, Everything)
}

// BindOn lets the ladder release messages to an exchange or, with none, to the
// queue that key names. It fails if that does not exist.
func (l Ladder) BindOn(open func() (*amqp091.Channel, error), exchange, key string) error {
	binding := PlannedBinding{Exchange: l.part("due"), Queue: key, Arguments: matching(wire.HeaderLadderQueue, key)}
	if exchange != "" {
		binding.Queue, binding.ToExchange, binding.Arguments = "", exchange, matching(wire.HeaderLadderExchange, exchange)
	}
	d := declarer{open: open}
	defer d.close()
	return d.bindOne(binding)
}
