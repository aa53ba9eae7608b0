package machine

import (
	"iter"
	"slices"
	"time"

	"github.com/millrace-go/millrace/router/internal/rate"
)

// renewBehind is how many of a key's deliveries wait in place, however often they have come back.
const renewBehind = 4

// rated is a [source] as the limiter sees it: what waits there for a permit.
type rated interface {
	queued() *waiters
	waitingLines() iter.Seq[[]*Delivery] // what waits for a permit: each key's deliveries, the oldest at the front
	waitsForPermit() bool
	wantsPermits(rate.Key) int
	denied(rate.Key) // the key has become scarce
}

// ratedSource is [rated] without an Order.
type ratedSource struct {
	*plainSource
	limiter *limiter

	resumeAt time.Time // after a hand-back, no message is taken before this
}

// setAside has d wait. Under a limit for each key it makes way for other keys.
func (s *ratedSource) setAside(d *Delivery) {
	if s.renews(d) {
		s.backlog.waiters.pass(d)
		s.tracer.mover.renew(d, func() { s.requeue(d) })
		return
	}
	if place := s.backlog.waiters.add(d); s.limiter.supply.scarce(d.rateKey) && s.makesWay(place) {
		s.linger(d)
	}
}

// renews reports whether d is to go to the end of its queue, as a copy that has all its returns. Each deploy
// costs it one while it waits. The first of a key stay: they soon run, and one of them may be a killer.
func (s *ratedSource) renews(d *Delivery) bool {
	return s.nearsParking(d) && !s.AtMostOnce && len(s.backlog.waiters.of(d.rateKey)) >= renewBehind && s.tracer.mover.canCopy(d)
}

// makesWay is for the nth that waits for a key. Others' queues that count returns are not to get it back unhandled.
func (s *ratedSource) makesWay(n int) bool {
	return s.Rate.Keyed && (!s.Foreign || !s.traits[s.index].Counted || float64(n) <= s.Rate.PerSecond*s.ConsumerTimeout.Seconds()/4)
}

func (s *ratedSource) denied(key rate.Key) {
	for i, d := range s.backlog.waiters.of(key) {
		if s.makesWay(i + 1) {
			s.linger(d)
		}
	}
}

// awaitsDistantPermit reports whether messages that it took now would only be handed back again.
func (s *ratedSource) awaitsDistantPermit() bool {
	return s.window.yielding && !s.reached(s.resumeAt)
}

// handingBack is for a backlog that has waited for too long. It will come again and again, from other
// replicas too, and is no suspect for that. A killer is still found, since a new process trusts nothing.
func (s *ratedSource) handingBack(backlog []*Delivery) {
	s.holdOff(backlog)
	s.tracer.mover.trustTo(s.after(s.ConsumerTimeout))
	s.tracer.mover.trustTo(s.resumeAt.Add(s.ConsumerTimeout))
}

// holdOff says when and how the backlog comes again. To take it all at once would
// cost each message another return, so the source takes only what can soon start. With keys that
// holds up the others too, which is better only than the parking of what has done nothing wrong.
func (s *ratedSource) holdOff(backlog []*Delivery) {
	if s.resumeAt, s.window.narrowTo = (time.Time{}), 0; s.Rate.Keyed && !s.Serial && !slices.ContainsFunc(backlog, s.nearsParking) {
		return
	}
	if s.Serial {
		backlog = backlog[:1]
	}
	soonest := s.limiter.next(backlog[0].rateKey)
	for _, d := range backlog {
		if next := s.limiter.next(d.rateKey); next.Before(soonest) {
			soonest = next
		}
	}
	s.resumeAt = soonest.Add(-s.ConsumerTimeout / 20)
	s.window.narrowTo = int(min(1+s.Rate.PerSecond*s.ConsumerTimeout.Seconds()/4, float64(s.Prefetch)))
}

// nearsParking reports whether d has used up some of the returns that its queue allows, and cannot be set aside.
func (s *ratedSource) nearsParking(d *Delivery) bool {
	limit := s.traits[s.index].Limit
	return limit > 0 && d.Raw.Redelivered && (!s.HasSuspects || s.AtMostOnce) && deliveryCount(&d.Raw) >= limit/5
}

func (s *ratedSource) queued() *waiters { return &s.backlog.waiters }

// heldUp returns the deliveries of one key that wait at the head of a serial queue's line.
func (s *ratedSource) heldUp() []*Delivery {
	line := s.backlog.line.all()
	if !s.Serial || len(line) == 0 || s.limiter.has(line[0].rateKey) {
		return nil
	}
	if n := slices.IndexFunc(line, func(d *Delivery) bool { return d.rateKey != line[0].rateKey }); n >= 0 {
		return line[:n]
	}
	return line
}

func (s *ratedSource) waitingLines() iter.Seq[[]*Delivery] {
	if line := s.heldUp(); len(line) > 0 {
		return slices.Values([][]*Delivery{line})
	}
	return s.backlog.waiters.lines()
}

func (s *ratedSource) waitsForPermit() bool {
	return s.backlog.waiters.count > 0 || len(s.heldUp()) > 0 || s.awaitsDistantPermit()
}

func (s *ratedSource) wantsPermits(key rate.Key) int {
	if line := s.heldUp(); len(line) > 0 && line[0].rateKey == key {
		return len(line)
	}
	return len(s.backlog.waiters.of(key))
}

// ratedOrder is [rated] with an Order.
type ratedOrder struct{ *orderedSource }

func (s ratedOrder) queued() *waiters                    { return &s.waiters }
func (s ratedOrder) waitingLines() iter.Seq[[]*Delivery] { return s.waiters.lines() }
func (s ratedOrder) waitsForPermit() bool                { return s.waiters.count > 0 }
func (s ratedOrder) denied(rate.Key)                     {} // its prefetch is fixed

func (s ratedOrder) wantsPermits(key rate.Key) int {
	if !s.dispatching() {
		return 0
	}
	return len(s.waiters.of(key))
}
