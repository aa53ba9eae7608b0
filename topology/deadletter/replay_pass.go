package deadletter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

const (
	maxHeldBytes   = 16 << 20
	letterOverhead = 2048 // roughly what a Letter takes besides its body and headers

	returnsInterval = 20 * time.Millisecond // between two questions to the broker
)

var errNowhere = errors.New("it does not say where it failed: name a queue to replay it to, with --to or ReplayOptions.To")

// replayPass is one pass of a replay. It sends letters as it reads them until it has
// a reason to read ahead: its time is up, or so many letters are new that they could
// be the returns, which are behind all the others. Then it reads to the end, holding
// as many chosen letters as fit, and sends those while it watches what arrives. The
// rest are left for the next pass.
//
// A kill deletes the held letters that have no return left, so no letter that is at
// risk of that waits for its turn. The pass waits first and takes it then, or else
// lets the guard replace it and leaves it for the next pass.
type replayPass struct {
	*pass
	replay *shardReplay
	began  time.Time
	lasted time.Duration
	closed chan *amqp.Error

	pending multiset // chosen, and neither removed nor stranded
	most    int      // the filter's Limit
	sent    int
	asked   time.Time

	firstSent, aheadSince time.Time

	readingAhead, sawAll bool
	held                 []*Letter
	heldBytes            int

	leftSome bool // for the next pass, as they were at risk
	ceiling  int  // the guard's, after a trial that failed unnoticed
}

func newReplayPass(s *shardReplay, p *pass) *replayPass {
	if p.guard.copier != nil { // or the next trial could be misled as the last was
		p.guard.limit.most = max(min(p.guard.limit.most, s.ceiling), p.guard.limit.least)
	}
	now := time.Now()
	return &replayPass{
		pass: p, replay: s, began: now, aheadSince: now, closed: p.channel.NotifyClose(make(chan *amqp.Error, 1)),
		pending: multiset{}, most: p.filter.Limit, ceiling: noLimit,
		// A paced replay learns at once what it chooses, to go on with if the pass is cut short.
		readingAhead: s.Pace.Rate > 0 && s.left == nil,
	}
}

func (p *replayPass) run() error {
	if p.replay.returns != nil {
		p.showAllToReturns()
	}
	p.beforeWindow = p.waitBeforeTaking
	err := p.each(p.visit)
	if p.sawAll = err == nil; p.sawAll {
		err = p.sendHeld()
	}
	err = errors.Join(err, p.replay.sender.settle(0))
	p.lasted, p.held = time.Since(p.began), nil
	return err
}

// showAllToReturns has the letters that are not chosen examined too, beyond the Limit as well.
func (p *replayPass) showAllToReturns() {
	s, chosen := p.replay, p.filter
	s.returns.beginPass(p.Total)
	p.filter = Filter{Match: func(l Letter) bool {
		if s.returns.meet(&l) {
			s.returned++
		}
		return (chosen.Limit == 0 || p.Matched < chosen.Limit) && chosen.matches(&l)
	}}
}

func (p *replayPass) visit(l *Letter) error {
	p.pending.add(keyOf(l))
	g := p.guard
	if p.Matched == 1 && g.atRisk && p.Seen == g.copied+1 {
		p.readingAhead = false // it will hold nothing that a consumer timeout could cut short
	}
	if !p.readingAhead {
		if turn, err := p.turnWhileHolding(); err != nil {
			return err
		} else if turn {
			return p.sendNow(l)
		}
		if err := p.readAhead(); err != nil {
			return err
		}
	}
	// Once one is left, so are those behind it, to keep the order.
	if p.leftSome = p.leftSome || g.atRisk; !p.leftSome && p.heldBytes < maxHeldBytes {
		p.reserve(l)
		p.held, p.heldBytes = append(p.held, l), p.heldBytes+len(l.raw.Body)+letterOverhead
		for key, value := range l.Message.Metadata {
			p.heldBytes += len(key) + len(value)
		}
	}
	return nil
}

func (p *replayPass) sendNow(l *Letter) error {
	p.reserve(l)
	if err := p.send(l); err != nil || !p.guard.spent {
		return err
	}
	return p.replay.sender.settle(0) // or slow confirms would have it hold many
}

func (p *replayPass) readAhead() error {
	p.readingAhead, p.aheadSince = true, time.Now()
	return p.replay.sender.settle(0)
}

func (p *replayPass) sendHeld() error {
	if p.replay.returns != nil {
		p.replay.returns.metAll()
		p.asked = time.Time{}
	}
	if err := p.secure(); err != nil {
		return err
	}
	if p.leftSome && len(p.held) == 0 { // it may have read ahead to see the returns
		_, err := p.fewReturns()
		return err
	}
	for _, l := range p.held {
		if turn, err := p.awaitTurn(); err != nil || !turn {
			return err
		}
		if err := p.send(l); err != nil {
			return err
		}
		p.replay.progress()
	}
	return nil
}

// awaitTurn waits until the pace allows the next copy. It reports false if the pass
// has to read ahead, or to end, first.
func (p *replayPass) awaitTurn() (bool, error) {
	s := p.replay
	for ; ; s.progress() {
		wait := max(time.Until(s.nextAt), 0)
		if err := context.Cause(p.ctx); err != nil {
			return false, err
		}
		if p.channel.IsClosed() { // a copy sent now could not be removed
			return false, p.stopped(errors.New("the link was lost, or the broker closed the channel"))
		}
		if p.sent > 0 && time.Since(p.began)+wait > s.longest {
			return false, nil
		}
		if few, err := p.fewReturns(); err != nil || !few || wait == 0 {
			return few, err
		}
		if wait > paceSlack { // nothing stays confirmed but unacked through a wait
			if err := s.sender.settle(0); err != nil {
				return false, err
			}
		}
		if err := s.sleep(s.nextAt); err != nil {
			return false, err
		}
	}
}

// fewReturns reports false if only reading ahead can tell, and fails if there are too many.
func (p *replayPass) fewReturns() (few bool, err error) {
	s, unexamined := p.replay, 0
	if s.returns == nil {
		return true, nil
	}
	if time.Since(p.asked) >= returnsInterval {
		if p.sawAll {
			err = p.examineArrivals()
		} else if !p.owesProgress() {
			unexamined, err = p.arrived()
			unexamined += s.returns.betweenPasses
		}
		p.asked = time.Now()
	}
	if err == nil && s.returned >= s.Pace.MaxReturns {
		err = fmt.Errorf("%w: %d of those that this replay sent failed again: fix the cause first", ErrReturning, s.returned)
	}
	return s.returned+unexamined < s.Pace.MaxReturns, err
}

func (p *replayPass) examineArrivals() error {
	s := p.replay
	return p.arrivals(func(l *Letter) {
		if s.returns != nil && s.returns.arrive(l) {
			s.returned++
		}
	})
}

func (p *replayPass) send(l *Letter) error {
	s, key, tag := p.replay, keyOf(l), l.raw.DeliveryTag
	done := func() { p.pending.take(key); s.left.take(key) }
	strand := func(why error) {
		s.strand(why)
		p.release(tag)
		done()
	}
	to := p.redirect(l.Destination(), s.To)
	if to.Exchange == "" && to.Key == "" {
		strand(errNowhere)
		return nil
	}
	msg, err := l.replayCopy(s.To, s.Body)
	if err != nil {
		strand(err)
		return nil
	}
	if p.sent++; p.sent == 1 {
		p.firstSent = time.Now()
	}
	if s.returns != nil {
		s.returns.expect(l, msg, to, s.To != "")
	}
	s.spend()
	return s.sender.send(to, msg, l.Source == SourceLadder, func(err error) error {
		switch {
		case concernsOnlyIt(err):
			strand(err)
			return nil
		case err != nil:
			return p.stopped(cmp.Or(context.Cause(p.ctx), err))
		}
		if err := p.remove(tag); err != nil {
			return err
		}
		if done(); s.returns != nil {
			s.returns.forget(key)
		}
		return nil
	})
}

func (p *replayPass) stopped(why error) error {
	return fmt.Errorf("deadletter: the replay stopped, and the rest stay in %q: %w", p.name, why)
}

// timedOut is for a pass that has ended.
func (p *replayPass) timedOut() bool {
	select {
	case e := <-p.closed:
		return isConsumerTimeout(e)
	default:
		return false
	}
}
