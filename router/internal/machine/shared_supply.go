package machine

import (
	"slices"
	"time"

	"github.com/millrace-go/millrace/router/internal/rate"
)

const (
	// lookAhead is for how long a machine asks, beyond its idle workers, at its recent pace.
	lookAhead = 50 * time.Millisecond

	// A key's account is kept for this long after its last use, and its next request is put
	// off for no longer than these, so that memory follows the keys that wait.
	keepAccountFor = time.Second
	maxPutOff      = time.Minute
)

// sharedSupply is the [supply] of a limit that a granter keeps. A permit soon lapses, and
// is then lost to everyone, so it asks only for as many as the workers are about to use.
type sharedSupply struct {
	*base
	wake   func(rate.Key)
	denied func(rate.Key) // the key has become scarce

	accounts map[rate.Key]*account
	alarms   alarms
	queues   []asks // those of runs, and then those of each priority level
	pledged  int    // permits that have been asked for, or are in stock

	lapAt          time.Time
	spent, lastLap int
}

// account is what is known of one key.
type account struct {
	stock    []rate.Grant // the oldest first
	asked    int          // by the request that is under way
	queued   bool
	askAgain time.Time
	short    bool // the last request got less than it asked for
}

func (s *sharedSupply) available(key rate.Key) (n int) {
	if a := s.accounts[key]; a != nil {
		for _, grant := range a.stock {
			if s.now.Before(grant.Until) {
				n += grant.Count
			}
		}
	}
	return n
}

func (s *sharedSupply) take(key rate.Key) {
	a := s.accounts[key]
	s.dropLapsed(a)
	a.stock[0].Count--
	s.pledged, s.spent = s.pledged-1, s.spent+1
}

func (s *sharedSupply) dropLapsed(a *account) {
	a.stock = slices.DeleteFunc(a.stock, func(grant rate.Grant) bool {
		lapsed := grant.Count == 0 || !s.now.Before(grant.Until)
		if lapsed {
			s.pledged -= grant.Count
		}
		return lapsed
	})
}

func (s *sharedSupply) scarce(key rate.Key) bool {
	return s.accounts[key] != nil && s.accounts[key].short
}

// outlasts reports whether a permit might lapse while its run passes the dedup store. Runs then go
// ahead at the limit's pace, and ask for their permits once they are through.
func outlasts(lead time.Duration) bool { return lead > rate.Validity/2 }

func (s *sharedSupply) covers(key rate.Key, n int, lead time.Duration) bool {
	if outlasts(lead) {
		return n <= 1+int(lead/s.Rate.Interval())
	}
	return s.available(key) >= n
}

func (s *sharedSupply) await(key rate.Key, _ int, _ time.Duration, level int) {
	a := s.accounts[key]
	if a == nil {
		a = &account{}
		s.accounts[key] = a
	}
	if a.asked == 0 && !a.queued && !s.now.Before(a.askAgain) { // else its answer or its alarm is to come
		a.queued = true
		s.queues[level+1].push(key, a.short)
	}
}

func (s *sharedSupply) step() {
	if since := s.now.Sub(s.lapAt); since >= lookAhead {
		if s.lapAt, s.lastLap, s.spent = s.now, s.spent, 0; since >= 2*lookAhead {
			s.lastLap = 0
		}
	}
	s.alarms.ring(&s.clock, s.review)
}

// review sets the key's next alarm, or forgets it.
func (s *sharedSupply) review(key rate.Key) {
	a := s.accounts[key]
	if a == nil {
		return
	}
	if s.dropLapsed(a); len(a.stock) > 0 {
		s.alarms.set(key, a.stock[0].Until)
	}
	switch forgetAt := a.askAgain.Add(keepAccountFor); {
	case s.now.Before(a.askAgain):
		s.alarms.set(key, a.askAgain)
	case s.now.Before(forgetAt):
		s.alarms.set(key, forgetAt)
	case len(a.stock) == 0 && a.asked == 0 && !a.queued:
		delete(s.accounts, key)
	}
	s.wake(key)
}

// ask ends a step, in which so many workers have a use for a permit. wanted counts the
// deliveries of a key that do.
func (s *sharedSupply) ask(workers int, wanted func(rate.Key) int) {
	for level := range s.queues {
		for s.queues[level].len() > 0 {
			room := workers + max(s.spent, s.lastLap) - s.pledged
			if room <= 0 {
				return
			}
			key := s.queues[level].pop()
			a := s.accounts[key]
			a.queued = false
			if a.asked = max(min(wanted(key)-s.available(key), room), 0); a.asked == 0 {
				s.review(key)
				continue
			}
			s.pledged += a.asked
			s.do(Action{Kind: Ask, Key: key, Count: a.asked})
		}
	}
}

func (s *sharedSupply) granted(key rate.Key, grant rate.Grant) {
	a := s.accounts[key]
	short, putOff := grant.Count < a.asked, keepAccountFor
	if short {
		putOff = maxPutOff
	}
	s.pledged, a.asked, a.stock = s.pledged-a.asked+grant.Count, 0, append(a.stock, grant)
	a.askAgain = s.after(min(max(grant.AskAgain.Sub(s.now), 0), putOff))
	if short && !a.short {
		s.denied(key)
	}
	a.short = short
	s.review(key)
}
