package main

import (
	"errors"
	"fmt"
	"sync"
)

// tally counts what became of one order's copies, or of many orders'.
type tally struct {
	sent       int // confirmed by the broker
	handled    int // the handler succeeded
	dead       int // found in the dead-letter queue
	duplicates int // skipped by dedup
	waiting    int // found in any other queue
	lost       int // none of those
	repeated   int // handled or dead-lettered once too often
}

func (t tally) String() string {
	return fmt.Sprintf("sent %d, handled %d, dead-lettered %d, duplicates %d, lost %d",
		t.sent, t.handled, t.dead, t.duplicates, t.lost)
}

// check fails unless every order was handled or dead-lettered, once.
func (t tally) check() error {
	var problems []error
	if t.lost > 0 {
		problems = append(problems, fmt.Errorf("%d messages were lost", t.lost))
	}
	if t.repeated > 0 {
		problems = append(problems, fmt.Errorf("%d messages were handled or dead-lettered again", t.repeated))
	}
	if t.waiting > 0 {
		problems = append(problems, fmt.Errorf("%d messages are still queued", t.waiting))
	}
	if outcomes := t.handled + t.dead + t.duplicates; outcomes != t.sent {
		problems = append(problems, fmt.Errorf("%d messages had %d outcomes", t.sent, outcomes))
	}
	if len(problems) > 0 {
		return fmt.Errorf("the counts do not add up:\n%w", errors.Join(problems...))
	}
	return nil
}

// ledger keeps a tally for each order, so that a repeat of one cannot hide the
// loss of another.
type ledger struct {
	mu     sync.Mutex
	orders map[string]tally
}

func (l *ledger) record(id string, t tally) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.orders[id] = l.orders[id].plus(t)
}

// sum adds up the orders, by kind and in all.
func (l *ledger) sum() (byKind map[kind]tally, total tally) {
	l.mu.Lock()
	defer l.mu.Unlock()
	byKind = map[kind]tally{}
	for id, t := range l.orders {
		t.repeated = max(0, t.handled+t.dead-1)
		t.lost = t.sent
		// A duplicate is accounted for only if some copy of the order survives.
		if kept := t.handled + t.dead + t.waiting; kept > 0 {
			t.lost = max(0, t.sent-kept-t.duplicates)
		}
		byKind[kindOf(id)] = byKind[kindOf(id)].plus(t)
		total = total.plus(t)
	}
	return byKind, total
}

func (t tally) plus(u tally) tally {
	return tally{
		sent:       t.sent + u.sent,
		handled:    t.handled + u.handled,
		dead:       t.dead + u.dead,
		duplicates: t.duplicates + u.duplicates,
		waiting:    t.waiting + u.waiting,
		lost:       t.lost + u.lost,
		repeated:   t.repeated + u.repeated,
	}
}
