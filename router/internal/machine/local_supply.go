package machine

import (
	"time"

	"github.com/millrace-go/millrace/router/internal/rate"
)

// LocalSlack is how late a permit of a limit that is not shared may be taken, without
// putting off the next.
const LocalSlack = 25 * time.Millisecond

// localSupply is the [supply] of a limit for this process alone.
type localSupply struct {
	*base
	wake func(rate.Key)

	buckets *rate.Buckets // nil until the first step, which has the time
	alarms  alarms
}

func (s *localSupply) available(key rate.Key) int { return s.started().Available(key, s.now) }
func (s *localSupply) take(key rate.Key)          { s.buckets.Take(key, 1, s.now) }
func (s *localSupply) scarce(rate.Key) bool       { return true }

func (s *localSupply) covers(key rate.Key, n int, lead time.Duration) bool {
	return s.available(key) >= n || lead > 0 && !s.buckets.Crowded() && s.buckets.Next(key, n, s.now).Sub(s.now) <= lead
}

func (s *localSupply) await(key rate.Key, n int, lead time.Duration, _ int) {
	at := s.buckets.Next(key, n, s.now)
	if !s.buckets.Crowded() {
		at = at.Add(-lead)
	}
	// A full bucket has no more until those before are taken, so that time may never come nearer.
	if soonest := s.after(time.Millisecond); n > 1 && at.Before(soonest) {
		at = soonest
	}
	s.alarms.set(key, at)
}

func (s *localSupply) step() {
	s.reached(s.started().Sweep(s.now))
	s.alarms.ring(&s.clock, s.wake)
}

func (s *localSupply) started() *rate.Buckets {
	if s.buckets == nil {
		s.buckets = rate.NewBuckets(s.Rate.Limit, LocalSlack, s.now)
	}
	return s.buckets
}

// next is when key has a permit.
func (s *localSupply) next(key rate.Key) time.Time {
	if s.available(key) > 0 {
		return s.now
	}
	return s.buckets.Next(key, 1, s.now)
}
