package ui

import (
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology/deadletter"
)

const timeLayout = "2006-01-02 15:04:05"

var filterKeys = []string{"error", "id", "reason", "category", "handler", "since", "until", "cause", "ref"}

// selection is a queue and a filter, as an address has them.
type selection struct {
	*deadletter.Queue
	url.Values
	filter deadletter.Filter
}

// parseSelection returns a selection that can make links even beside an error.
func parseSelection(q *deadletter.Queue, query url.Values) (*selection, error) {
	s := &selection{Queue: q, Values: url.Values{}}
	for _, key := range filterKeys {
		if value := query.Get(key); strings.TrimSpace(value) != "" {
			s.Set(key, value)
		}
	}
	f := &s.filter
	f.Error, f.Handler, f.Cause = s.Get("error"), s.Get("handler"), s.Get("cause")
	if s.Has("id") {
		f.IDs = []string{s.Get("id"), strings.TrimSpace(s.Get("id"))}
	}
	if s.Has("reason") {
		f.Reasons = []millrace.Reason{millrace.Reason(s.Get("reason"))}
	}
	if s.Has("category") {
		f.Categories = []millrace.Category{millrace.Category(s.Get("category"))}
	}
	if ref := s.Get("ref"); ref != "" {
		// Filter.IDs would also choose a message whose sender made this its id.
		f.Match, f.Limit = func(l deadletter.Letter) bool { return l.Ref == ref }, 1
	}
	var err error
	if f.Since, err = parseTime("since", s.Get("since")); err != nil {
		return s, err
	}
	if f.Until, err = parseTime("until", s.Get("until")); !f.Until.IsZero() {
		f.Until = f.Until.Add(-time.Nanosecond) // so that the chart's bars do not overlap
	}
	return s, err
}

func parseTime(key, text string) (time.Time, error) {
	if text = strings.TrimSpace(text); text == "" {
		return time.Time{}, nil
	}
	number, inDays := strings.CutSuffix(text, "d")
	if days, err := time.ParseDuration(number + "h"); inDays && err == nil && days >= 0 && days < 100_000*time.Hour {
		return time.Now().Add(-24 * days), nil
	}
	if ago, err := time.ParseDuration(text); err == nil && ago >= 0 {
		return time.Now().Add(-ago), nil
	}
	for _, layout := range []string{time.RFC3339, timeLayout, "2006-01-02 15:04", time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("%s is %q: use an age such as 90m, 2h or 7d, or a time in UTC such as 2026-01-31 14:00", key, text)
}

// Link is the selection's address with these keys and values changed. An empty
// value removes its key.
func (s *selection) Link(pairs ...string) string { return s.link(maps.Clone(s.Values), pairs) }

// Fresh is Link without the filter.
func (s *selection) Fresh(pairs ...string) string { return s.link(url.Values{}, pairs) }

func (s *selection) link(query url.Values, pairs []string) string {
	query.Set("queue", s.WorkQueue())
	for pair := range slices.Chunk(pairs, 2) {
		if query.Set(pair[0], pair[1]); pair[1] == "" {
			query.Del(pair[0])
		}
	}
	return "?" + query.Encode()
}

type term struct{ Key, Value string }

// Terms are the parts of the filter that are set.
func (s *selection) Terms() (terms []term) {
	for _, key := range filterKeys {
		if s.Has(key) {
			terms = append(terms, term{key, s.Get(key)})
		}
	}
	return terms
}
