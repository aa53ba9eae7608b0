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

func (s *localSupply) await(key rate.Key, n, _ int) { s.alarms.set(key, s.buckets.Next(key, n, s.now)) }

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

// distant reports whether a limit without keys has no permit within d.
func (s *localSupply) distant(d time.Duration) bool {
	return !s.Rate.Keyed && s.available(0) == 0 && !s.reached(s.buckets.Next(0, 1, s.now).Add(-d))
}
