package machine

import (
	"slices"
	"sync"
	"time"
)

// quietWait is how long the gate normally stays closed for running handlers to end.
const quietWait = 3 * time.Second

// gate lets a suspect run while nothing else in the process does. Every handler
// needs a pass. A suspect bids for a turn; the gate closes, and the turn begins
// when the last pass is back. After each standstill it stays open for as long.
type gate struct {
	wake func() // has every machine take a step

	mu      sync.Mutex
	passes  int
	bids    []*bid
	holder  *bid // has the turn
	alone   bool // the holder has the process to itself
	sorters int  // machines that are finding out which suspects there are

	closedAt  time.Time // zero while it is open
	stalledAt time.Time // when it first refused a pass since then
	restUntil time.Time

	// Closing is pointless while handlers run that outlasted the last try.
	era       int
	older     int // passes from before that try ended
	outlasted time.Duration
}

// pass is the era in which it was given, from 1, or 0 for none.
type pass int

// bid is a source's wish for a turn.
type bid struct {
	rank     int
	patience time.Duration // for running handlers to end
	overdue  bool          // a turn beside them is better than none
}

type verdict int

const (
	keepWaiting verdict = iota
	tryLater
	runAlone
	runLeading
)

// enter returns a pass, unless the gate is closed.
func (g *gate) enter(now time.Time) pass { return g.enterIf(now, false) }

// enterToSort is enter for a sorter, which is not kept out by the sorting itself.
func (g *gate) enterToSort(now time.Time) pass { return g.enterIf(now, true) }

func (g *gate) enterIf(now time.Time, sorter bool) pass {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closedAt.IsZero() || sorter && (g.holder == nil || !g.alone) {
		g.passes++
		return pass(g.era + 1)
	}
	g.stall(now)
	return 0
}

// press is for work that is not ready for a pass, and cannot get ready while the gate is closed.
func (g *gate) press(now time.Time) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.closedAt.IsZero() {
		g.stall(now)
	}
}

func (g *gate) stall(now time.Time) {
	if g.stalledAt.IsZero() {
		g.stalledAt = now
		g.wake()
	}
}

// admit returns a pass for what cannot wait.
func (g *gate) admit() pass {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.passes++
	return pass(g.era + 1)
}

// leave takes the pass back, if there is one.
func (g *gate) leave(p *pass) {
	if *p == 0 {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if int(*p) <= g.era {
		g.older--
	}
	if *p, g.passes = 0, g.passes-1; g.passes == 0 && len(g.bids) > 0 {
		g.wake()
	}
}

func (g *gate) isOpen() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.closedAt.IsZero()
}

// beginSorting closes the gate until endSorting, and gives no turn meanwhile.
func (g *gate) beginSorting(now time.Time) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.sorters++; g.closedAt.IsZero() {
		g.closedAt = now
		g.wake()
	}
}

func (g *gate) endSorting(now time.Time) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.sorters--
	g.openIfUnused(now)
}

// ask places the bid with these terms, if it is new, and says how it stands. A
// bid lasts until withdraw, and a turn until endTurn.
func (g *gate) ask(c *clock, b *bid, terms bid) verdict {
	g.mu.Lock()
	defer g.mu.Unlock()
	if *b = terms; !slices.Contains(g.bids, b) {
		g.bids = append(g.bids, b)
		g.wake()
	}
	if g.holder != nil || g.sorters > 0 || slices.MinFunc(g.bids, func(a, b *bid) int { return a.rank - b.rank }) != b {
		return keepWaiting
	}
	if hopeless := g.closedAt.IsZero() && g.older > 0 && b.patience <= g.outlasted; !hopeless {
		if g.closedAt.IsZero() {
			if g.restUntil.After(c.after(LookEvery)) { // a bid keeps a worker
				return tryLater
			}
			if !c.reached(g.restUntil) {
				return keepWaiting
			}
			g.closedAt = c.now
			g.wake() // a batch that is being gathered has passes, and is to leave
		}
		if g.passes == 0 {
			g.holder, g.alone = b, true
			return runAlone
		}
		if !c.reached(g.closedAt.Add(b.patience)) {
			return keepWaiting
		}
		g.era, g.older, g.outlasted = g.era+1, g.passes, b.patience
		g.open(c.now)
	}
	if !b.overdue {
		return tryLater
	}
	g.holder, g.alone = b, false
	return runLeading
}

// pressed reports whether anyone waits for the present turn to end.
func (g *gate) pressed() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return !g.stalledAt.IsZero() || len(g.bids) > 1
}

// endTurn sends the bid to the back. Soon after closing, the next turn follows at once.
func (g *gate) endTurn(now time.Time, b *bid) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.holder, g.bids = nil, append(slices.DeleteFunc(g.bids, func(other *bid) bool { return other == b }), b)
	if g.sorters == 0 && now.Sub(g.closedAt) >= quietWait {
		g.open(now)
	}
	g.wake()
}

func (g *gate) withdraw(now time.Time, b *bid) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.bids = slices.DeleteFunc(g.bids, func(other *bid) bool { return other == b })
	g.openIfUnused(now)
}

func (g *gate) openIfUnused(now time.Time) {
	if g.sorters == 0 && (len(g.bids) == 0 || g.holder != nil && !g.alone) {
		g.open(now)
	}
	g.wake()
}

func (g *gate) open(now time.Time) {
	if !g.stalledAt.IsZero() {
		g.restUntil = now.Add(now.Sub(g.stalledAt))
	}
	g.closedAt, g.stalledAt = time.Time{}, time.Time{}
	g.wake()
}
