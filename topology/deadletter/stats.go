package deadletter

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/cause"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	maxGroups  = 1000
	maxPattern = 300
)

// Group is the dead letters that have one cause: the same reason, category and
// handler, and errors that differ only in numbers or ids.
type Group struct {
	// Cause names the group, for [Filter.Cause]. It is "" for the one that has
	// all beyond the first 1,000.
	Cause string `json:"cause"`

	Reason   millrace.Reason   `json:"reason"`
	Category millrace.Category `json:"category"`
	Handler  string            `json:"handler,omitempty"`

	// Pattern is the start of the error, with # for each number or id.
	Pattern string `json:"pattern"`

	// Site is the function of the user's code that panicked or threw, if the
	// letters have a stack.
	Site string `json:"site,omitempty"`

	Count int `json:"count"`

	// Oldest and Newest are the times of the last failures.
	Oldest time.Time `json:"oldest,omitzero"`
	Newest time.Time `json:"newest,omitzero"`

	// Example is the Ref of one of them.
	Example string `json:"example"`
}

// Groups sorts dead letters by cause. Its zero value is ready.
type Groups struct{ byCause map[string]*Group }

// Add counts l.
func (gs *Groups) Add(l Letter) {
	if gs.byCause == nil {
		gs.byCause = map[string]*Group{}
	}
	first := l.group()
	if gs.byCause[first.Cause] == nil && len(gs.byCause) >= maxGroups {
		first = Group{Pattern: "other causes", Example: l.Ref}
	}
	g := cmp.Or(gs.byCause[first.Cause], &first)
	gs.byCause[g.Cause] = g
	g.Count++
	if l.Last.After(g.Newest) {
		g.Newest = l.Last
	}
	if !l.Last.IsZero() && (g.Oldest.IsZero() || l.Last.Before(g.Oldest)) {
		g.Oldest = l.Last
	}
}

// List returns the groups, the largest first.
func (gs *Groups) List() []Group {
	list := make([]Group, 0, len(gs.byCause))
	for g := range maps.Values(gs.byCause) {
		list = append(list, *g)
	}
	slices.SortFunc(list, func(a, b Group) int { return cmp.Or(b.Count-a.Count, cmp.Compare(a.Cause, b.Cause)) })
	return list
}

// Stats groups the dead letters that f chooses.
func (q *Queue) Stats(ctx context.Context, f Filter) ([]Group, Pass, error) {
	var groups Groups
	pass, err := q.Each(ctx, f, func(l Letter) error { groups.Add(l); return nil })
	return groups.List(), pass, err
}

// Cause is that of l's [Group].
func (l Letter) Cause() string { return l.group().Cause }

func (l Letter) group() Group {
	clip := func(text string) string { return wire.Clip(text, maxPattern) }
	g := Group{
		Reason: millrace.Reason(clip(string(l.Reason))), Category: millrace.Category(clip(string(l.Category))),
		Handler: clip(l.Handler), Pattern: l.Pattern(), Example: l.Ref,
	}
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q %q", g.Reason, g.Category, g.Handler, g.Pattern))
	g.Cause = hex.EncodeToString(sum[:5])
	return g
}

// Pattern is that of l's [Group].
func (l Letter) Pattern() string { return cause.Pattern(l.Error) }

// hasCause takes today's cause or the first release's, whole or by its start.
func (l *Letter) hasCause(id string) bool {
	id = strings.ToLower(id)
	return len(id) >= 4 && (strings.HasPrefix(l.Cause(), id) || strings.HasPrefix(cause.Released(l.Failure), id))
}
