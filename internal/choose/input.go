package choose

import (
	"slices"
	"strings"
	"time"

	"github.com/millrace-go/millrace/internal/match"
)

// Terms are a filter as it was typed. A term that is blank was not given.
type Terms struct {
	// IDs are messages' ids, or refs, which may be shortened. Refs are exact letters.
	IDs, Refs []string

	// Each of Reasons and Categories may be several, with commas.
	Reasons, Categories []string

	// Headers are each NAME or NAME=TEXT.
	Headers []string

	Handler, Error, Body, Cause, Since, Until string

	Limit int

	// AllQueues also chooses the letters that failed in other work queues.
	AllQueues bool

	// Deleting is set for a delete and for its preview.
	Deleting bool
}

// Error is the refusal of a term.
type Error = match.TermError

func blank(text string) bool { return strings.TrimSpace(text) == "" }

// tidy drops the blank terms and splits the lists. It refuses a term that was typed
// and yet says nothing, since dropping that would choose more than was meant.
func (t Terms) tidy() (_ Terms, err error) {
	for _, list := range []*[]string{&t.IDs, &t.Refs, &t.Reasons, &t.Categories, &t.Headers} {
		*list = slices.DeleteFunc(slices.Clone(*list), blank)
	}
	for _, text := range []*string{&t.Handler, &t.Error, &t.Body, &t.Cause, &t.Since, &t.Until} {
		if blank(*text) {
			*text = ""
		}
	}
	if t.Reasons, err = split("reason", t.Reasons); err != nil {
		return t, err
	}
	if t.Categories, err = split("category", t.Categories); err != nil {
		return t, err
	}
	for _, typed := range t.Headers {
		if h := match.ParseHeader(typed); h.Name == "" || h.HasText && h.Text == "" {
			return t, match.Refuse("header", "%q lacks a part: give NAME or NAME=TEXT", typed)
		}
	}
	if t.Limit < 0 {
		return t, match.Refuse("limit", "%d is negative: give a whole number from 1", t.Limit)
	}
	return t, match.CheckCause(t.Cause)
}

func split(term string, lists []string) (words []string, _ error) {
	for _, list := range lists {
		for word := range strings.SplitSeq(match.Bare(list), ",") {
			if word = match.Bare(word); word == "" {
				return nil, match.Refuse(term, "%q has an empty part", list)
			}
			words = append(words, word)
		}
	}
	return words, nil
}

// Check returns the errors of [New], which need no queue.
func (t Terms) Check(now time.Time) error {
	t, err := t.tidy()
	if err == nil {
		_, err = newPeriod(t.Since, t.Until, now)
	}
	return err
}
