package deadletter

import "fmt"

// unproven has the letters that a pass has taken since a trial began, in case they
// must be copied. Only meeting the trial's letter again proves that they need not.
type unproven struct {
	inMemory []taken
	bytes    int
	spool    spool

	// trusted means that they were too many, and the queue's count is taken for proof.
	trusted bool
}

func (u *unproven) drop() {
	u.spool.close()
	*u = unproven{}
}

// keep spares the disk if nothing arrives, since only an arrival can make the count mislead.
func (g *guard) keep(batch []taken) error {
	u := &g.unproven
	for _, t := range batch {
		if u.bytes+t.size() > windowBytes && u.spool.isEmpty() && !u.trusted {
			n, err := g.windows.arrived()
			if err != nil {
				return fmt.Errorf("deadletter: reading %q: %w", g.name, err)
			}
			if g.busy = g.busy || n > 0; !g.busy {
				*u = unproven{trusted: true}
			}
		}
		switch u.bytes += t.size(); {
		case u.trusted:
			return nil
		case u.bytes > windowBytes:
			u.spool.add(t)
		default:
			u.inMemory = append(u.inMemory, t)
		}
	}
	return nil
}

// copyUnproven replaces those that the pass still holds.
func (g *guard) copyUnproven() (err error) {
	defer g.unproven.drop()
	for batch := g.unproven.inMemory; err == nil; batch, err = g.unproven.spool.take() {
		for _, t := range batch {
			if tried := g.trials.of(t.DeliveryTag); tried != nil && !tried.settled || tried == nil && g.windows.kept[t.DeliveryTag-1] {
				g.held = append(g.held, t)
			}
		}
		if err := g.copyHeld(); err != nil || g.unproven.spool.isEmpty() {
			return err
		}
	}
	return fmt.Errorf("deadletter: replacing in %q: %w", g.name, err)
}
