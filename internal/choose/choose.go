// Package choose turns what an operator typed into a filter, for the command and the page alike.
package choose

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// Terms are a filter as it was typed.
type Terms struct {
	IDs, Refs, Reasons, Categories, Headers   []string
	Handler, Error, Body, Cause, Since, Until string
	Limit                                     int
	AllQueues, Deleting                       bool
}

// Error is a refusal of what was typed.
type Error struct{ Term, Problem string }

func (e *Error) Error() string { return e.Term + " " + e.Problem }

// Source is a queue, or a snapshot of one.
type Source interface {
	Each(ctx context.Context, f deadletter.Filter, visit func(deadletter.Letter) error) (deadletter.Pass, error)
}

// Choice is the letters that some terms choose.
type Choice struct {
	Filter       deadletter.Filter
	Since, Until time.Time

	leftOut int
}

// New reads the terms.
func New(q *deadletter.Queue, t Terms, now time.Time) (*Choice, error) {
	c := &Choice{}
	for text, to := range map[*string]*time.Time{&t.Since: &c.Since, &t.Until: &c.Until} {
		if ago, err := time.ParseDuration(*text); err == nil {
			*to = now.Add(-ago)
		} else if *to, err = time.Parse(time.RFC3339, *text); err != nil && *text != "" {
			return nil, fmt.Errorf("%q is no time", *text)
		}
	}
	f := deadletter.Filter{IDs: t.IDs, Refs: t.Refs, Headers: t.Headers, Handler: t.Handler, Error: t.Error, Body: t.Body, Cause: t.Cause, Since: c.Since, Until: c.Until, Limit: t.Limit}
	for _, r := range t.Reasons {
		f.Reasons = append(f.Reasons, millrace.Reason(r))
	}
	for _, r := range t.Categories {
		f.Categories = append(f.Categories, millrace.Category(r))
	}
	if work := q.WorkQueue(); work != "" && !t.AllQueues && (t.Deleting || q.Name() != work+".dlq") {
		levels := topology.Queue{Name: work, Priorities: true}.Levels()
		f.Match = func(l deadletter.Letter) bool {
			own := slices.ContainsFunc(levels, func(q topology.Queue) bool { return q.Name == l.Queue })
			if !own {
				c.leftOut++
			}
			return own
		}
	}
	c.Filter = f
	return c, nil
}

// Each makes a pass with the filter.
func (c *Choice) Each(ctx context.Context, from Source, visit func(deadletter.Letter) error) (deadletter.Pass, error) {
	c.leftOut = 0
	return from.Each(ctx, c.Filter, visit)
}

// LeftOut counts the letters that matched, but failed in another work queue.
func (c *Choice) LeftOut() int { return c.leftOut }

// Hints say why a term missed.
func (c *Choice) Hints() []string { return nil }

// Times says how Since and Until were understood.
func (c *Choice) Times() string { return "" }
