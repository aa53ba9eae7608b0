package machine

import (
	"iter"
	"slices"

	"github.com/millrace-go/millrace/router/internal/rate"
)

// rated is a [source] as the limiter sees it: what waits there for a permit.
type rated interface {
	waiting() *waiters
	waitingLines() iter.Seq[[]*Delivery] // what waits for a permit: each key's deliveries, the oldest at the front
	waitsForPermit() bool
	wantsPermits(rate.Key) int
	denied(rate.Key) // the key has become scarce
}

// ratedSource is [rated] without an Order.
type ratedSource struct {
	*plainSource
	limiter *limiter
}

// setAside has d wait. Under a limit for each key it makes way for other keys.
func (s *ratedSource) setAside(d *Delivery) {
	if place := s.backlog.waiters.add(d); s.limiter.supply.scarce(d.rateKey) && s.makesWay(place) {
		s.linger(d)
	}
}

// makesWay is for the nth that waits for a key. Others' queues are not to get it back unhandled.
func (s *ratedSource) makesWay(n int) bool {
	return s.Rate.Keyed && (!s.Foreign || float64(n) <= s.Rate.PerSecond*s.ConsumerTimeout.Seconds()/4)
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
	return s.window.yielding && s.limiter.distant(s.ConsumerTimeout/20)
}

func (s *ratedSource) waiting() *waiters { return &s.backlog.waiters }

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

func (s ratedOrder) waiting() *waiters                   { return &s.waiters }
func (s ratedOrder) waitingLines() iter.Seq[[]*Delivery] { return s.waiters.lines() }
func (s ratedOrder) waitsForPermit() bool                { return s.waiters.count > 0 }
func (s ratedOrder) denied(rate.Key)                     {} // its prefetch is fixed

func (s ratedOrder) wantsPermits(key rate.Key) int {
	if !s.dispatching() {
		return 0
	}
	return len(s.waiters.of(key))
}
