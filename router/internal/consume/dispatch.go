package consume

import (
	"slices"

	"github.com/millrace-go/millrace"
)

// dispatch gives the head of the backlog to idle workers.
func (c *Consumer) dispatch() error {
	s := c.session
	if s.window == 0 {
		return nil
	}
	if due, err := c.startTrial(); due || err != nil {
		return err
	}
	room := min(len(c.idle), len(c.backlog))
	if c.config.AtMostOnce {
		// The broker's prefetch does not count what is acked.
		room = max(min(room, c.config.Prefetch-c.carried), 0)
		if err := c.ackAhead(c.backlog[:room]); err != nil {
			return err
		}
	}
	for range room {
		p := c.backlog[0]
		move := c.suspicionOf(p)
		if move == nil && c.moving > 0 {
			break // if p is a killer, a message that is half moved would be doubled
		}
		if move == nil && c.trials.unsynced {
			c.trials.unsynced = false
			if err := s.sync(); err != nil {
				return err
			}
		}
		c.backlog[0], c.backlog = nil, c.backlog[1:]
		c.assign(p)
		if p.moving = move != nil; p.moving {
			c.moving++
			go func() { c.mail.post(p, c.move(p, *move)) }()
		} else {
			go func() { c.mail.post(p, c.carry(p)) }()
		}
	}
	return nil
}

// ackAhead acks the parcels that are about to be handed out.
func (c *Consumer) ackAhead(next []*parcel) error {
	if len(next) == 0 {
		return nil
	}
	for _, p := range next {
		p.answered = true
		c.session.ledger.settle(p.raw.DeliveryTag, acked)
	}
	err := c.session.sync()
	if err != nil {
		for _, p := range next {
			c.dropped(p, "the link failed as it was acked, so it may not come again")
		}
	}
	return err
}

func (c *Consumer) assign(p *parcel) {
	last := len(c.idle) - 1
	p.worker, c.idle = c.idle[last], c.idle[:last]
	p.stage = working
	c.carried++
	c.active++
}

// readMail returns the slice for its next call.
func (c *Consumer) readMail(spare []notice) []notice {
	notices := c.mail.take(spare)
	for _, n := range notices {
		p := n.parcel
		if p.stage == working {
			p.stage = waiting
			c.idle = append(c.idle, p.worker)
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

func (c *Consumer) countHeld(p *parcel, n int) {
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

func (c *Consumer) finish(p *parcel, f fate) {
	if p.stage == holding {
		c.countHeld(p, -1)
	}
	p.stage = finished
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

func (c *Consumer) dropped(p *parcel, why string) {
	c.emit(millrace.Event{Kind: millrace.EventDropped, MessageID: p.Original().UUID, Err: atMostOnceError(why)})
}

type atMostOnceError string

func (e atMostOnceError) Error() string { return "at most once: " + string(e) }
