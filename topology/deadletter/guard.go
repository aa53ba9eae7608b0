package deadletter

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	// margin is the returns that a dead letter must have left to be handed back: that one, and two for passes that are killed.
	margin = 3

	maxTrials = 20 // in a pass
	maxCopies = 32 // unconfirmed at a time, which bounds the duplicates that a crash can cause

	// likelyLimit is above those that people set.
	likelyLimit = 100
)

// guard keeps a pass from running dead letters into the queue's delivery limit. It
// lets them be handed back while that is known to be safe. From the first for which it
// is not, each that stays is replaced by a confirmed copy, whose count starts afresh.
// Those handed back go to the front and the copies to the end, so the order holds.
type guard struct {
	*Queue
	ctx     context.Context
	conn    *link.Conn
	windows *windows
	limit   limit
	began   time.Time
	reading bool // the pass removes nothing

	copier   *copier // nil if the broker takes no copies
	noCopies error   // why
	backup   *backup // nil if there can be none
	trials   trials
	unproven unproven

	held     []taken         // to be copied unless they are removed
	reserved map[uint64]bool // tags that may yet be removed
	copying  bool
	spent    bool // the last window had letters with no return left
	atRisk   bool // the present window has letters that are not known to have a return left
	warned   bool
	copied   int
	cutShort bool // so it has not taken the whole queue
	busy     bool // dead letters have arrived during the pass
}

func newGuard(ctx context.Context, q *Queue, conn *link.Conn, w *windows, l limit, reading bool) *guard {
	return &guard{Queue: q, ctx: ctx, conn: conn, windows: w, limit: l, reading: reading, began: time.Now(), reserved: map[uint64]bool{}}
}

// begin takes nothing unless it can be put back.
func (g *guard) begin(locked bool) (err error) {
	if locked && !g.limit.classic {
		if g.backup, err = g.openBackup(g.conn); err != nil {
			return err
		}
	}
	leftBehind := g.backup != nil && len(g.backup.earlier) > 0
	limited := g.limit.least < noLimit && g.windows.left > 0
	if limited || leftBehind {
		g.copier, g.noCopies = g.openCopier(g.ctx)
	}
	if !limited {
		return nil
	}
	if g.copier == nil {
		if err := context.Cause(g.ctx); err != nil {
			return err
		}
		if !g.config.AllowForeign && (g.limit.most < noLimit || g.limit.unchecked || g.memory.limited.Load()) {
			return fmt.Errorf("%w, as each look counts as a delivery: queue %q: copies, whose count starts afresh, cannot be made: %w. "+
				"Give the account write on amq.default. %s", ErrForeign, g.name, g.noCopies, g.fix())
		}
		if g.config.AllowForeign {
			g.config.Logger.Warn("millrace: each look counts as a delivery, and could delete messages", "queue", g.name, "error", g.noCopies)
		}
		g.limit.least, g.limit.most = 0, noLimit
	}
	return nil
}

func (g *guard) fix() string {
	if g.limit.own {
		return "The limit is the queue's argument " + argLimit + ", which no policy can raise"
	}
	return "To lift the limit: " + wire.DeliveryLimitPolicy(g.conn.Config.Vhost, g.name)
}

// next returns the next window. It is empty when the pass has taken all that it will.
func (g *guard) next() (batch []taken, _ error) {
	if err := g.copyHeld(); err != nil {
		return nil, err
	}
	for g.atRisk = false; len(batch) == 0; {
		window, err := g.windows.take(g.windowSize())
		if err != nil || len(window) == 0 {
			return nil, err
		}
		for _, t := range window {
			again, err := g.metAgain(&t)
			if err == nil && !again {
				batch, err = append(batch, t), g.backup.met(&t)
			}
			if err != nil {
				return nil, err
			}
		}
	}
	if err := g.check(batch); err != nil {
		return nil, err
	}
	switch {
	case g.copying:
		return batch, g.hold(batch)
	case g.inDoubt():
		return batch, g.keep(batch)
	}
	return batch, nil
}

// windowSize is 1 among letters that have no return left, since a kill deletes those that the pass holds.
func (g *guard) windowSize() int {
	switch {
	case !g.copying:
		return maxWindow
	case g.spent:
		return 1
	}
	return maxCopies
}

// hold copies at once if it can, so that nothing is held while a slow visitor looks.
func (g *guard) hold(batch []taken) error {
	g.held = append(g.held, batch...)
	g.spent = slices.ContainsFunc(batch, func(t taken) bool { return t.returns >= g.limit.most })
	g.atRisk = slices.ContainsFunc(batch, func(t taken) bool { return t.returns >= g.limit.least })
	if g.limit.most == 0 && !g.warned {
		g.warned = true
		g.config.Logger.Warn("millrace: the queue's delivery limit is 0, so a kill or a lost connection can delete the one dead letter that is being copied or replayed at that moment", "queue", g.name, "fix", g.fix())
	}
	if g.reading {
		return g.copyHeld()
	}
	return nil
}

// pause replaces the letters that stay, and has the next one taken alone. It is for a caller that is about to wait.
func (g *guard) pause() error {
	g.windows.size = 1
	return g.copyHeld()
}

// inDoubt reports whether a trial's letter is still to be met. Until then an arrival may
// have hidden its loss, and those that were taken since may have no return left.
func (g *guard) inDoubt() bool {
	return g.copier != nil && slices.ContainsFunc(g.trials, (*trial).isAwaited)
}

// ceiling is the most returns that the queue allows, as far as a pass that has taken all can tell.
func (g *guard) ceiling() int {
	most := g.limit.most
	for _, t := range g.trials {
		if t.isAwaited() {
			most = min(most, t.returns)
		}
	}
	return most
}

// check makes sure that the letters can be handed back, or else begins copying.
func (g *guard) check(batch []taken) error {
	// Of those that have come back most often, this is the first.
	worst := slices.MaxFunc(batch, func(a, b taken) int { return a.returns - b.returns })
	switch {
	case g.copying, g.limit.least >= noLimit:
	case worst.returns+margin > g.limit.most, worst.returns >= g.limit.least && len(g.trials) == maxTrials:
		g.copying = g.copier != nil
	case worst.returns >= g.limit.least:
		return g.try(worst, slices.DeleteFunc(slices.Clone(batch), func(t taken) bool { return t.returns < g.limit.least }))
	}
	return nil
}

// takeArrivals lets next go on to n new dead letters, and to the copies among them.
func (g *guard) takeArrivals(n int) {
	w := g.windows
	w.left, w.copies = n+w.copies, 0
	g.copying, g.busy = false, true // all that is left has a fresh count
	if g.spent {
		w.size = 1 // under a limit of 0, that is no return either
	}
}

func (g *guard) isOwnCopy(t *taken) bool { return g.copier != nil && t.copiedBy == g.copier.id }

// remove takes a dead letter out of the queue.
func (g *guard) remove(tag uint64) error {
	delete(g.reserved, tag)
	g.held = slices.DeleteFunc(g.held, func(t taken) bool { return t.DeliveryTag == tag })
	if err := g.ack(tag); err != nil {
		return err
	}
	return g.dropBackup()
}

// dropBackup does so once the letters in it have been removed or replaced.
func (g *guard) dropBackup() error {
	if len(g.held) > 0 || slices.ContainsFunc(g.trials, func(t *trial) bool { return !t.settled }) {
		return nil
	}
	return g.backup.clear()
}

// setAside returns, once, the letters that are only in the backup. It is for a pass that has taken all the others.
func (g *guard) setAside() []taken {
	if g.backup == nil || g.cutShort || !g.windows.alone() {
		return nil
	}
	return g.backup.offer()
}

func (g *guard) ack(tag uint64) error {
	if tag&backupTag != 0 && tag != noTag {
		return g.backup.remove(tag)
	}
	t := g.trials.of(tag)
	if t == nil {
		return g.windows.ack(tag)
	}
	if t.settled = true; !t.met {
		return nil // it is acked when it comes
	}
	return g.windows.ack(tag)
}
