// Package choose turns what an operator typed into a filter, for the command and the
// page alike, and says afterwards what the filter missed and what it left out.
package choose

import (
	"context"
	"fmt"
	"time"

	"github.com/millrace-go/millrace/internal/match"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// Source is a dead-letter queue, or a snapshot of one.
type Source interface {
	Each(ctx context.Context, f deadletter.Filter, visit func(deadletter.Letter) error) (deadletter.Pass, error)
}

// Choice is the letters that some terms choose. It is not safe for concurrent use.
type Choice struct {
	// Filter has only Match and Limit, so that the choice sees every letter.
	Filter deadletter.Filter

	// Since and Until are the times as they were understood. Both are included.
	Since, Until time.Time

	queue  *deadletter.Queue
	terms  Terms
	period period
	*search
}

// New reads the terms. Its errors are [*Error].
func New(q *deadletter.Queue, t Terms, now time.Time) (*Choice, error) {
	t, err := t.tidy()
	if err != nil {
		return nil, err
	}
	c := &Choice{queue: q, terms: t}
	if c.period, err = newPeriod(t.Since, t.Until, now); err != nil {
		return nil, err
	}
	c.Since, c.Until = c.period.since, c.period.until
	c.Filter = deadletter.Filter{Limit: t.Limit, Match: func(l deadletter.Letter) bool { return c.test(l) }}
	c.Reset()
	return c, nil
}

// Reset forgets what earlier passes with the Filter have seen.
func (c *Choice) Reset() { c.search = newSearch(c.queue, c.terms, c.period) }

// Each makes a pass, and then returns an [*Error] for a misspelt word or an ambiguous
// ref or cause. Nothing may be changed after that.
func (c *Choice) Each(ctx context.Context, from Source, visit func(deadletter.Letter) error) (deadletter.Pass, error) {
	c.Reset()
	if snapshot, ok := from.(*deadletter.Snapshot); ok { // it may lack the bodies that these need
		from = snapshot.For(deadletter.Filter{Body: c.terms.Body, IDs: c.terms.IDs, Refs: c.terms.Refs})
	}
	f := c.Filter
	if c.InDoubt() { // the letter that settles it may be behind the limit
		c.whole = true
		f = deadletter.Filter{Match: func(l deadletter.Letter) bool { return c.test(l) && !c.beyond(c.chosen) }}
	}
	pass, err := from.Each(ctx, f, visit)
	if err != nil {
		return pass, err
	}
	return pass, c.doubts.Err()
}

// InDoubt reports whether [Choice.Each] could refuse a term.
func (c *Choice) InDoubt() bool { return c.doubts.Any() }

// Times says how Since and Until were understood, or is "" without them.
func (c *Choice) Times() string { return c.period.String() }

// LeftOut counts the letters that matched, but failed in another work queue.
func (c *Choice) LeftOut() int { return c.owner.leftOut }

// MissingIDs are the IDs that no letter had, as far as the pass can tell.
func (c *Choice) MissingIDs() []string {
	if c.ids == nil || c.cutShort() {
		return nil
	}
	return c.ids.missing
}

// Hints are sentences for the operator after a pass: which values no letter has and what
// there is instead, which letters a term could not judge, and whose letters were chosen.
func (c *Choice) Hints() (hints []string) {
	if c.seen > 0 && !c.cutShort() {
		for _, t := range c.tests {
			hints = append(hints, t.misses()...)
		}
		hints = append(append(hints, c.when.misses()...), c.body.misses()...)
		if len(hints) == 0 && c.chosen+c.owner.leftOut == 0 {
			hints = append(hints, "Each term matches some dead letters, but none matches them all.")
		}
	}
	if c.undated > 0 {
		hints = append(hints, fmt.Sprintf("Left out %s with no time of failure, which since and until never match.", letters(c.undated)))
	}
	if c.unreadable > 0 {
		hints = append(hints, fmt.Sprintf("Left out %s whose body could not be read as text, and was searched only as bytes.", letters(c.unreadable)))
	}
	return append(append(hints, c.numbers.remarks()...), c.owner.remarks()...)
}

// search is what one pass has learnt about the terms.
type search struct {
	tests  []term
	ids    *anyOf // one of the tests
	when   period
	body   bodyTerm
	owner  owner
	doubts match.Doubts

	numbers longerNumbers

	limit int
	whole bool // the pass goes on behind the limit

	seen, chosen, undated, unreadable int
}

func newSearch(q *deadletter.Queue, t Terms, when period) *search {
	s := &search{when: when, body: bodyTerm{text: t.Body}, owner: newOwner(q, t), limit: t.Limit}
	s.numbers = longerNumbers{inError: t.Error, inBody: t.Body}
	s.doubts.Words("reason", t.Reasons, match.Reasons)
	s.doubts.Words("category", t.Categories, match.Categories)
	s.doubts.Starts(t.IDs, t.Cause)
	if t.Deleting {
		s.doubts.Wholes(t.IDs)
	}
	if len(t.Refs) > 0 {
		s.tests = append(s.tests, newRefsTerm(t.Refs))
	}
	if len(t.IDs) > 0 {
		s.ids = idTerm(t.IDs)
		s.tests = append(s.tests, s.ids)
	}
	if len(t.Reasons) > 0 {
		s.tests = append(s.tests, reasonTerm(t.Reasons))
	}
	if len(t.Categories) > 0 {
		s.tests = append(s.tests, categoryTerm(t.Categories))
	}
	if t.Handler != "" {
		s.tests = append(s.tests, handlerTerm(t.Handler))
	}
	if t.Error != "" {
		s.tests = append(s.tests, errorTerm(t.Error))
	}
	if t.Cause != "" {
		s.tests = append(s.tests, causeTerm(t.Cause))
	}
	for _, header := range t.Headers {
		s.tests = append(s.tests, headerTerm(header))
	}
	return s
}

func (s *search) beyond(n int) bool { return s.limit > 0 && n > s.limit }

// cutShort is true if the limit ended the pass, so that what it missed may yet be there.
func (s *search) cutShort() bool { return !s.whole && s.beyond(s.chosen+1) }

// test goes on asking a term about letters that another has turned down until the
// term has matched, so that a hint blames only a term that no letter matches.
func (s *search) test(l deadletter.Letter) bool {
	s.seen++
	s.doubts.Seen(string(l.Reason), string(l.Category))
	ok := true
	for _, t := range s.tests {
		if ok || !t.found() {
			ok = t.test(l) && ok
		}
	}
	inTime, inBody, readable := s.when.test(l), true, true
	if s.body.text != "" && (!s.body.hit || ok && (inTime || l.Last.IsZero())) {
		inBody, readable = s.body.test(l)
	}
	switch {
	case ok && inBody && !inTime && l.Last.IsZero():
		s.undated++
	case ok && inTime && !inBody && !readable:
		s.unreadable++
	}
	if !ok || !inTime || !inBody || !s.owner.admits(l) {
		return false
	}
	s.chosen++
	s.numbers.add(l)
	s.doubts.Chosen(l.ID, l.Ref,
		func(ref string) bool { return hasRef(l, ref) },
		func(cause string) bool { return deadletter.Filter{Cause: cause}.Matches(l) })
	return true
}
