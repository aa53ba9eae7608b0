package consume

import (
	"slices"

	"github.com/millrace-go/millrace"
)

// dispatch gives the head of the backlog to idle workers.
func (c *consumer) dispatch() error {
	c.short = false
	defer func() {
		if !c.short {
			c.feed.pool.rest(c.rank)
		}
	}()
	if c.session.window == 0 {
		return nil
	}
	if due, err := c.startTrial(); due || err != nil {
		return err
	}
	if c.config.AtMostOnce {
		return c.dispatchAcked()
	}
	for len(c.backlog) > 0 {
		p := c.backlog[0]
		move := c.suspicionOf(p)
		if move == nil && c.moving > 0 {
			break // if p is a killer, a message that is half moved would be doubled
		}
		if move == nil && c.trials.unsynced {
			c.trials.unsynced = false
			if err := c.session.sync(); err != nil {
				return err
			}
		}
		if !c.assign(p) {
			break
		}
		c.backlog[0], c.backlog = nil, c.backlog[1:]
		if p.moving = move != nil; p.moving {
			c.moving++
			go func() { c.mail.post(p, c.move(p, *move)) }()
		} else {
			p.msg = p.Original() // here, or each new goroutine would grow its stack for it
			go func() { c.mail.post(p, c.carry(p)) }()
		}
	}
	return nil
}

// dispatchAcked acks first. The broker's prefetch does not count what is acked,
// so this has to.
func (c *consumer) dispatchAcked() error {
	var next []*parcel
	for len(c.backlog) > 0 && c.carried < c.config.Prefetch && c.assign(c.backlog[0]) {
		p := c.backlog[0]
		p.answered = true
		c.session.ledger.settle(p.raw.DeliveryTag, acked)
		next, c.backlog[0], c.backlog = append(next, p), nil, c.backlog[1:]
	}
	if len(next) == 0 {
		return nil
	}
	err := c.session.sync()
	for _, p := range next {
		if err != nil {
			c.mail.post(p, returned) // it may come again, or not
		} else {
			go func() { c.mail.post(p, c.carry(p)) }()
		}
	}
	return err
}

// assign gives p a worker, if it is this level's turn and one is idle.
func (c *consumer) assign(p *parcel) bool {
	if p.worker = c.feed.pool.take(c.rank); p.worker == 0 {
		c.short = true
		return false
	}
	p.stage = working
	c.carried++
	c.active++
	return true
}

// readMail returns the slice for its next call.
func (c *consumer) readMail(spare []notice) []notice {
	notices := c.mail.take(spare)
	for _, n := range notices {
		p := n.parcel
		if p.stage == working {
			p.stage = waiting
			c.feed.pool.give(c.rank, p.worker)
		}
		switch {
		case p.stage == finished: // an abandoned handler spoke late
		case n.fate == held && p.stage == waiting:
			p.stage = holding
			c.countHeld(p, 1)
		case n.fate >= acked:
			c.finish(p, n.fate)
		}
	}
	return notices
}

func (c *consumer) countHeld(p *parcel, n int) {
	c.active -= n
	c.heldBytes += n * len(p.raw.Body)
	if p.trial != nil {
		c.trials.held += n
		if c.trials.current == p.trial {
			c.trials.current = nil
		}
	} else if p.generation == p.session.generation && !p.answered {
		p.session.held += n
	}
}

func (c *consumer) finish(p *parcel, f fate) {
	if p.stage == holding {
		c.countHeld(p, -1)
	}
	p.stage = finished
	if f == acked || f == rejected {
		c.settled++
	}
	c.carried--
	c.active--
	if f == interrupted || p.answered && f != acked && c.stopping.Err() != nil {
		c.unfinished++
	}
	if p.moving {
		c.endMove(f)
	}
	switch {
	case p.trial != nil:
		c.endTrial(p.trial)
	case p.answered && f != acked:
		c.dropped(p, "it was acked before its handler ran, and did not succeed")
	case p.answered, p.session != c.session:
	case f == again:
		// With one worker it keeps its place.
		at := len(c.backlog)
		if c.config.Workers == 1 || p.moving {
			at = 0
		}
		c.backlog = slices.Insert(c.backlog, at, p.anew())
	case f == acked, f == rejected:
		p.session.ledger.settle(p.raw.DeliveryTag, f)
	case c.config.Workers == 1 && c.stopping.Err() != nil:
		c.backlog = slices.Insert(c.backlog, 0, p.anew()) // to go back in order
	default:
		c.giveBack(p)
	}
}

func (c *consumer) dropped(p *parcel, why string) {
	c.emit(millrace.Event{Kind: millrace.EventDropped, MessageID: p.Original().UUID, Err: atMostOnceError(why)})
}

type atMostOnceError string

func (e atMostOnceError) Error() string { return "at most once: " + string(e) }
