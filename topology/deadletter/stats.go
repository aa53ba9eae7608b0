package deadletter

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	maxCounted = 100_000 // causes that are counted exactly
	maxListed  = 1000
	maxPattern = 300
)

// Group is the dead letters that have one cause: the same reason, category,
// handler and site, and errors that differ only in values such as ids, names,
// hosts and times.
type Group struct {
	// Cause names the group, for [Filter.Cause]. It is "" for the last of a list,
	// if that sums up the groups that are smaller than the 1,000 before it.
	Cause string `json:"cause"`

	Reason   millrace.Reason   `json:"reason"`
	Category millrace.Category `json:"category"`
	Handler  string            `json:"handler,omitempty"`

	// Pattern is the error with # for each value. A long one lacks its middle.
	Pattern string `json:"pattern"`

	// Site is the function and line of the user's code that panicked, if one did.
	Site string `json:"site,omitempty"`

	Count int `json:"count"`

	// Oldest and Newest are the times of the last failures.
	Oldest time.Time `json:"oldest,omitzero"`
	Newest time.Time `json:"newest,omitzero"`

	// Example is the Ref of one of them.
	Example string `json:"example"`
}

// include counts the letters of other as g's.
func (g *Group) include(other *Group) {
	g.Count += other.Count
	g.Example = cmp.Or(g.Example, other.Example)
	if other.Newest.After(g.Newest) {
		g.Newest = other.Newest
	}
	if !other.Oldest.IsZero() && (g.Oldest.IsZero() || other.Oldest.Before(g.Oldest)) {
		g.Oldest = other.Oldest
	}
}

// Groups sorts dead letters by cause. Its zero value is ready.
//
// Counts are exact for up to 100,000 causes. Beyond that it forgets the smallest,
// so a count may be too low, by at most one in 50,000 of all the letters.
type Groups struct {
	byCause   map[string]*counted
	forgotten Group
	floor     int // no forgotten cause had more letters
}

// counted is a group with the number of letters that it may have had before it was
// last forgotten. Counting those lets a cause that comes late overtake the others,
// as in the Space-Saving algorithm.
type counted struct {
	Group
	missed int
}

func (c *counted) atMost() int { return c.Count + c.missed }

// Add counts l.
func (gs *Groups) Add(l Letter) {
	c := l.cause()
	g := gs.byCause[c.ID]
	if g == nil {
		gs.makeRoom()
		clip := func(text string) string { return wire.Clip(text, maxPattern) }
		g = &counted{missed: gs.floor, Group: Group{
			Cause: c.ID, Pattern: c.Pattern, Site: c.Site,
			Reason: millrace.Reason(clip(string(l.Reason))), Category: millrace.Category(clip(string(l.Category))), Handler: clip(l.Handler),
		}}
		gs.byCause[c.ID] = g
	}
	g.include(&Group{Count: 1, Oldest: l.Last, Newest: l.Last, Example: l.Ref})
}

// makeRoom forgets the smaller half of the causes, if there is no room for another.
func (gs *Groups) makeRoom() {
	if gs.byCause == nil {
		gs.byCause = map[string]*counted{}
	}
	if len(gs.byCause) < maxCounted {
		return
	}
	all := slices.SortedFunc(maps.Values(gs.byCause), func(a, b *counted) int {
		return cmp.Or(a.atMost()-b.atMost(), a.Count-b.Count)
	})
	for _, g := range all[:maxCounted/2] {
		gs.floor = max(gs.floor, g.atMost())
		gs.forgotten.include(&g.Group)
		delete(gs.byCause, g.Cause)
	}
}

// List returns the 1,000 largest groups, the largest first. If there are more, one
// last group has the rest, so that the counts add up to the number of letters.
func (gs *Groups) List() []Group {
	all := slices.SortedFunc(maps.Values(gs.byCause), func(a, b *counted) int {
		return cmp.Or(b.Count-a.Count, cmp.Compare(a.Cause, b.Cause))
	})
	list := make([]Group, 0, min(len(all), maxListed+1))
	rest := gs.forgotten
	for i, g := range all {
		if i < maxListed {
			list = append(list, g.Group)
		} else {
			rest.include(&g.Group)
		}
	}
	if rest.Count > 0 {
		rest.Pattern = "other causes"
		list = append(list, rest)
	}
	return list
}

// Stats groups the dead letters that f chooses.
func (q *Queue) Stats(ctx context.Context, f Filter) ([]Group, Pass, error) {
	var groups Groups
	pass, err := q.Each(ctx, f, func(l Letter) error { groups.Add(l); return nil })
	return groups.List(), pass, err
}
