package ui

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/millrace-go/millrace/internal/choose"
	"github.com/millrace-go/millrace/topology/deadletter"
)

const (
	timeLayout  = "2006-01-02 15:04:05"
	exactLayout = "2006-01-02T15:04:05.000000000Z"
)

var filterKeys = []string{"error", "body", "header", "id", "reason", "category", "handler", "since", "until", "cause", "ref"}

// selection is a queue and a filter, as an address has them.
type selection struct {
	*deadletter.Queue
	url.Values

	// All takes in the letters that other work queues have parked in this queue.
	All bool

	isBeside bool // the page was not configured with this queue
}

// otherKeys are all else that the address of a change may have.
var otherKeys = []string{
	"queue", "dlq", "all", "action", "confirm", "ticked", "after", "to", "rate", "returns", "indent",
	"page", "causes", "tick", "refresh", "done", "job", "token",
}

// checkForChange refuses an address that would choose more than it seems to. The filter's
// form sends its empty fields, but never an empty ref or cause.
func checkForChange(query url.Values) error {
	for _, key := range slices.Sorted(maps.Keys(query)) {
		isBlank := slices.ContainsFunc(query[key], func(value string) bool { return strings.TrimSpace(value) == "" })
		switch {
		case query.Has("change") && slices.Contains([]string{"change", "count", "newest", "digest"}, key): // a preview's own fields
		case !slices.Contains(filterKeys, key) && !slices.Contains(otherKeys, key):
			return fmt.Errorf("the address has the unknown key %q: a filter has %s", cut(key, 80), strings.Join(filterKeys, ", "))
		case isBlank && (key == "ref" || key == "cause"):
			return fmt.Errorf("the address has an empty %s, which would choose every dead letter: give one, or leave the key out", key)
		}
	}
	return nil
}

func newSelection(q *deadletter.Queue, query url.Values) *selection {
	s := &selection{Queue: q, Values: url.Values{}, All: query.Get("all") == "1"}
	for _, key := range filterKeys {
		for _, value := range query[key] {
			if strings.TrimSpace(value) != "" {
				s.Add(key, value)
			}
		}
	}
	return s
}

// choose reads the filter as the command would. A time without a zone is in UTC,
// as are those that the page shows.
func (s *selection) choose(deleting bool) (*choose.Choice, error) {
	t := choose.Terms{
		IDs: s.Values["id"], Refs: s.Values["ref"], Reasons: s.Values["reason"], Categories: s.Values["category"], Headers: s.Values["header"],
		Handler: s.Get("handler"), Error: s.Get("error"), Body: s.Get("body"), Cause: s.Get("cause"), Since: s.Get("since"), Until: s.Get("until"),
		AllQueues: s.All, Deleting: deleting,
	}
	for _, key := range []string{"handler", "error", "body", "cause", "since", "until"} {
		if len(s.Values[key]) > 1 {
			return nil, &choose.Error{Term: key, Problem: "is in the address more than once: keep one"}
		}
	}
	return choose.New(s.Queue, t, time.Now().UTC())
}

// Title is the work queue's name, or the dead-letter queue's if it has none.
func (s *selection) Title() string { return cmp.Or(s.WorkQueue(), s.Name()) }

// Link is the selection's address with these keys and values changed. An empty
// value removes its key.
func (s *selection) Link(pairs ...string) string {
	return "?" + s.query(maps.Clone(s.Values), pairs).Encode()
}

// Fresh is Link without the filter.
func (s *selection) Fresh(pairs ...string) string { return "?" + s.query(nil, pairs).Encode() }

// Only is Link for the letters that failed in one work queue.
func (s *selection) Only(work string, pairs ...string) string {
	return s.Link(append([]string{"queue", work, "dlq", s.Name(), "all", ""}, pairs...)...)
}

// Hidden are the fields by which a form keeps the queue, and these parts of the filter.
func (s *selection) Hidden(keys ...string) (fields []term) {
	query := s.query(nil, nil)
	for _, key := range keys {
		query[key] = s.Values[key]
	}
	for _, key := range slices.Sorted(maps.Keys(query)) {
		for _, value := range query[key] {
			fields = append(fields, term{key, value})
		}
	}
	return fields
}

func (s *selection) query(query url.Values, pairs []string) url.Values {
	if query == nil {
		query = url.Values{}
	}
	if query.Set("queue", s.WorkQueue()); givenName(s.Queue) != "" {
		query.Set("dlq", s.Name())
	}
	if s.All {
		query.Set("all", "1")
	}
	for pair := range slices.Chunk(pairs, 2) {
		if query.Set(pair[0], pair[1]); pair[1] == "" {
			query.Del(pair[0])
		}
	}
	return query
}

type term struct{ Key, Value string }

// Terms are the parts of the filter that are set.
func (s *selection) Terms() (terms []term) {
	for _, key := range filterKeys {
		switch values := s.Values[key]; {
		case key == "ref" && len(values) > 1:
			terms = append(terms, term{key, number(len(values)) + " ticked"})
		case len(values) > 0:
			terms = append(terms, term{key, strings.Join(values, ", ")})
		}
	}
	return terms
}

// Headers are the values of the form's header fields, of which there is at least one.
func (s *selection) Headers() []string {
	if !s.Has("header") {
		return []string{""}
	}
	return s.Values["header"]
}

// Narrowed tells whether a field is set that a phone folds away.
func (s *selection) Narrowed() bool {
	return slices.ContainsFunc([]string{"header", "id", "reason", "category", "handler", "since", "until"}, s.Has)
}
