package choose

import (
	"fmt"
	"time"

	"github.com/millrace-go/millrace/internal/match"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// skew is how far another machine's clock may be ahead of ours.
const skew = time.Minute

// period tests the time of a letter's last failure.
type period struct {
	since, until   time.Time
	hit            bool
	oldest, newest time.Time
}

func newPeriod(since, until string, now time.Time) (p period, _ error) {
	if since != "" {
		when, err := parseWhen(since, now)
		if err != nil {
			return p, match.Refuse("since", "%q %v", since, err)
		}
		if p.since = when.first.UTC(); p.since.After(now.Add(skew)) {
			return p, match.Refuse("since", "%q is in the future: it means %s, and now is %s", since, stamp(p.since), stamp(now))
		}
	}
	if until != "" {
		when, err := parseUntil(until, p.since, now)
		if err != nil {
			return p, match.Refuse("until", "%q %v", until, err)
		}
		if p.until = when.last().UTC(); p.since.After(p.until) {
			return p, match.Refuse("since", "(%s) is later than until (%s): swap them, or give their dates", stamp(p.since), stamp(p.until))
		}
	}
	return p, nil
}

func (p *period) isSet() bool { return !p.since.IsZero() || !p.until.IsZero() }

func (p *period) test(l deadletter.Letter) bool {
	if l.Last.After(p.newest) {
		p.newest = l.Last
	}
	if !l.Last.IsZero() && (p.oldest.IsZero() || l.Last.Before(p.oldest)) {
		p.oldest = l.Last
	}
	ok := deadletter.Filter{Since: p.since, Until: p.until}.Matches(l)
	p.hit = p.hit || ok
	return ok
}

func (p *period) misses() []string {
	switch {
	case p.hit:
		return nil
	case p.newest.IsZero():
		return []string{"No dead letter says when it failed, so none is within the times."}
	}
	return []string{fmt.Sprintf("No dead letter is within the times: they last failed from %s to %s.", stamp(p.oldest), stamp(p.newest))}
}

func (p *period) String() string {
	switch {
	case !p.isSet():
		return ""
	case p.until.IsZero():
		return fmt.Sprintf("Failures since %s.", stamp(p.since))
	case p.since.IsZero():
		return fmt.Sprintf("Failures up to and including %s.", stamp(p.until))
	}
	return fmt.Sprintf("Failures from %s up to and including %s.", stamp(p.since), stamp(p.until))
}

func stamp(t time.Time) string { return t.UTC().Format(time.DateTime) + " UTC" }
