package topology

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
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
	// Name starts the names of its queues and exchanges. Default: "millrace.delay".
	Name string

	// SentTTL is how long [Ladder.SentQueue] keeps a copy of each message that was
	// released to an exchange. The broker cannot tell which of those no binding
	// matched. All users of a ladder must agree on it. Default: 7 days.
	SentTTL time.Duration

	// Existing is for accounts that may not declare: the ladder is taken to
	// exist, and only destinations are bound to it. Such a publisher cannot work
	// round a policy, a destination that is full or a level that has stalled.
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

// SentQueue has the copies that [Ladder.SentTTL] describes: "<Name>.copies". An
// Existing ladder, like a publisher of the first release, has them in "<Name>.sent".
func (l Ladder) SentQueue() string {
	if l.Existing {
		return l.part("sent")
	}
	return l.part("copies")
}

func (l Ladder) part(name string) string { return l.WithDefaults().Name + "." + name }

// Plan validates l and returns what it needs on the broker for delays up to longest.
// Unless l is Existing, a publisher adds a queue "<Name>.exit.*" for each destination.
func (l Ladder) Plan(longest time.Duration) (Plan, error) {
	if err := l.Validate(); err != nil {
		return Plan{}, err
	}
	p := ladderPlan{Ladder: l.WithDefaults()}
	p.addOut()
	if !l.Existing {
		p.addLeave()
	}
	for n := range wire.TopLevel(longest) + 1 {
		p.Exchanges = append(p.Exchanges, PlannedExchange{Name: wire.LadderLevel(p.Name, n), Kind: Headers, Alternate: wire.LadderLevel(p.Name, n-1)})
		p.addStop(wire.NumberedLevel(p.Name, n))
	}
	return p.Plan, nil
}

// ladderPlan builds a ladder's plan. It has two ways out, since the arguments of the
// first one's queues cannot change.
type ladderPlan struct {
	Ladder
	Plan
}

// addOut adds the way out that all publishers know.
func (p *ladderPlan) addOut() {
	out, due, orphans := wire.LadderLevel(p.Name, -1), wire.LadderDue(p.Name), p.OrphansQueue()
	p.Exchanges = append(p.Exchanges,
		PlannedExchange{Name: orphans, Kind: Fanout}, PlannedExchange{Name: due, Kind: Headers, Alternate: orphans}, PlannedExchange{Name: out, Kind: Headers})
	p.addQueue(orphans, orphans, nil, queueOptions{}.arguments())
	p.addCopies(out, "sent", "discard", nil)
}

// addLeave adds the way out through the exits, on which no policy has a say.
func (p *ladderPlan) addLeave() {
	exits, leave, last := wire.LadderExits(p.Name), wire.LadderLeave(p.Name), wire.Level(p.Name, 0, false)
	p.Exchanges = append(p.Exchanges, PlannedExchange{Name: leave, Kind: Headers}, PlannedExchange{Name: exits, Kind: Headers, Alternate: leave})
	// An exchange that is never declared keeps a policy from sending old copies to its own.
	p.addCopies(leave, "copies", "drop", map[string]any{argDeadLetterExchange: p.part("nowhere"), argDeadLetterStrategy: "at-most-once"})
	p.addStop(last)
	p.Bindings = append(p.Bindings,
		PlannedBinding{Exchange: last.Exchange, ToExchange: exits, Arguments: wire.Matching(last.Header, wire.SkipLast)},
		// A probe whose publisher has gone is no orphan.
		PlannedBinding{Exchange: wire.LadderDue(p.Name), Queue: p.part("drop"), Arguments: wire.Matching(wire.HeaderLadderProbe, "1")})
}

// addCopies leads from an exchange to the destinations, and to two queues for copies: the
// broker keeps, and stalls on, a message that reaches no queue at all.
func (p *ladderPlan) addCopies(from, kept, unwanted string, more map[string]any) {
	p.Bindings = append(p.Bindings, PlannedBinding{Exchange: from, ToExchange: wire.LadderDue(p.Name)})
	add := func(name, value string, ttl time.Duration) {
		arguments := queueOptions{ttl: ttl}.arguments()
		maps.Copy(arguments, more)
		p.addQueue(p.part(name), from, wire.Matching(wire.HeaderLadderCopy, value), arguments)
	}
	add(kept, wire.CopyKeep, p.SentTTL)
	add(unwanted, wire.CopyDiscard, time.Millisecond)
}

func (p *ladderPlan) addStop(s wire.Stop) {
	p.addQueue(s.Queue, s.Exchange, wire.Matching(s.Header, s.Value), s.Arguments())
}

func (p *ladderPlan) addQueue(name, exchange string, match, arguments map[string]any) {
	p.Queues = append(p.Queues, PlannedQueue{Name: name, Role: RoleDelay, Arguments: arguments})
	p.Bindings = append(p.Bindings, PlannedBinding{Exchange: exchange, Queue: name, Arguments: match})
}
