package deadletter

import (
	"fmt"
	"math"
	"slices"
	"time"
)

// trial is a dead letter that is returned alone, to learn whether the queue takes it back. If it
// does, all that have come back no more often are safe. The queue puts it behind those that were
// returned before, so the pass meets it again later, and hands it back in its first place.
//
// It is returned twice in each pass, so it reaches any limit well before the others.
type trial struct {
	taken // as it first came

	nextTag uint64 // of the first delivery after its return

	backedUp bool
	gone     bool // it did not show up in time
	met      bool
	settled  bool // removed, or replaced by a copy
}

func (t *trial) isAwaited() bool { return !t.met && !t.gone }

// noTag is that of a letter that is only in memory.
const noTag = math.MaxUint64

type trials []*trial

func (ts trials) of(tag uint64) *trial {
	if i := slices.IndexFunc(ts, func(t *trial) bool { return t.DeliveryTag == tag }); i >= 0 {
		return ts[i]
	}
	return nil
}

// doubtful has the one, if any, that the pass holds and no trial has shown to be safe to hand back.
func (ts trials) doubtful(least int) trials {
	return slices.DeleteFunc(slices.Clone(ts), func(t *trial) bool { return !t.met || t.settled || t.returns+1 < least })
}

// try raises what is known of the limit, or begins copying. The letter is one of the
// doubtful, which a kill during the wait could delete.
func (g *guard) try(letter taken, doubtful []taken) error {
	t := &trial{taken: letter, nextTag: uint64(len(g.windows.kept)) + 1}
	g.trials = append(g.trials, t)
	t.backedUp = g.backUp(doubtful)
	patience := quiet // if it is only late, the price is needless copying
	if g.copier == nil {
		patience = 5 * quiet
	}
	back, err := g.windows.giveBack(letter.DeliveryTag, patience)
	switch {
	case err != nil:
		return fmt.Errorf("deadletter: reading %q: %w", g.name, err)
	case back:
		if g.limit.least = letter.returns + 1; len(doubtful) > 1 {
			return g.backUpOnlyTrials()
		}
		return nil
	}
	if t.gone, g.copying = true, g.copier != nil; g.copying {
		g.memory.limited.Store(true)
		g.limit.most = letter.returns
		return nil
	}
	if t.settled = true; g.expired(letter) {
		return nil
	}
	g.memory.limited.Store(true)
	g.windows.left, g.cutShort = 0, true
	return g.lose(g.noCopies, letter)
}

// backUp reports whether it has all. Without that, memory has a letter's only copy for a moment if the limit is met.
func (g *guard) backUp(letters []taken) bool {
	if g.backup == nil || g.copier == nil {
		return false
	}
	for some := range slices.Chunk(letters, maxCopies) {
		g.windows.watchdog.Reset(stuck)
		g.backup.hasTrials = true
		if _, err := g.copier.send(g.backup.name, some...); err != nil {
			return false
		}
	}
	return true
}

// backUpOnlyTrials drops the rest, which a kill would otherwise bring back after their removal.
func (g *guard) backUpOnlyTrials() error {
	err := g.backup.clear()
	for _, t := range g.trials {
		t.backedUp = err == nil && !t.settled && g.backUp([]taken{t.taken})
	}
	return err
}

// metAgain reports whether a delivery is that of a trial.
func (g *guard) metAgain(letter *taken) (bool, error) {
	for _, t := range g.trials {
		// It comes straight back if the queue counts nothing, or if it had only carried the count of another.
		isNext := letter.returns == t.returns+1 || letter.returns <= 1 && letter.Redelivered && letter.DeliveryTag == t.nextTag
		if t.met || !isNext || !letter.equals(&t.taken) {
			continue
		}
		if t.met = true; t.gone && g.copying && t.DeliveryTag != noTag { // it was only late
			g.windows.left, g.limit.most = g.windows.left+1, letter.returns
		}
		if !slices.ContainsFunc(g.trials, (*trial).isAwaited) {
			g.unproven.drop()
		}
		if t.settled {
			return true, g.windows.ack(letter.DeliveryTag)
		}
		g.windows.standIn(t.DeliveryTag, letter.DeliveryTag)
		return true, nil
	}
	return false, nil
}

// concludeTrials is for a pass that has taken all that it expected. A queue without
// any limit puts a returned message last, which may be behind new ones. If the letter
// is not there either, an arrival hid its loss. It is returned if the others could not
// be copied, since they were not kept.
func (g *guard) concludeTrials() (lost *trial, _ error) {
	if !slices.ContainsFunc(g.trials, (*trial).isAwaited) || g.cutShort {
		return nil, nil
	}
	n, err := g.windows.arrived()
	if err != nil {
		return nil, err
	}
	if !g.copying {
		g.windows.left, g.busy = n, true
		if err := g.drain(); err != nil {
			return nil, err
		}
	}
	i := slices.IndexFunc(g.trials, (*trial).isAwaited)
	if i < 0 {
		return nil, nil
	}
	if g.unproven.trusted || g.copier == nil {
		return g.trials[i], nil
	}
	g.limit.least = 0 // none is known to be safe
	return nil, g.copyUnproven()
}

// expired reports whether the queue's TTL for a letter ran out at about the time of this pass.
func (g *guard) expired(t taken) bool {
	end := g.readLetter(t.Delivery).Last.Add(g.limit.ttl)
	return g.limit.ttl > 0 && end.After(g.began.Add(-time.Minute)) && end.Before(time.Now())
}
