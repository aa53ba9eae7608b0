package match

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// TermError says what is wrong with one term of a filter.
type TermError struct {
	// Term is the name of the flag and of the page's query key, such as "reason".
	Term string

	// Problem completes a sentence that starts with the term.
	Problem string
}

func (e *TermError) Error() string { return e.Term + " " + e.Problem }

// Refuse returns a [TermError].
func Refuse(term, format string, args ...any) error {
	return &TermError{Term: term, Problem: fmt.Sprintf(format, args...)}
}

// CheckCause refuses the start of a cause that is too short to mean one.
func CheckCause(typed string) error {
	if hex := Hex(typed); hex != "" && len(hex) < leastCause {
		return Refuse("cause", "%q is too short: give at least its first %d characters", typed, leastCause)
	}
	return nil
}

// Doubts are the terms that only the queue's letters can show to be right or wrong:
// a word that looks misspelt, and the start of a ref or a cause.
type Doubts struct {
	words  []suspect
	starts []*start
}

type suspect struct{ term, typed, nearest string }

type start struct {
	term, typed string
	meanings    map[string]bool
}

const shownMeanings = 5

// Words doubts those of typed that are close to a known word without being one.
func (d *Doubts) Words(term string, typed, known []string) {
	for _, word := range typed {
		if slices.ContainsFunc(known, func(k string) bool { return SameWord(word, k) }) {
			continue
		}
		if nearest := Nearest(word, known); nearest != "" {
			d.words = append(d.words, suspect{term, word, nearest})
		}
	}
}

// Starts doubts the ids and the cause that are shortened.
func (d *Doubts) Starts(ids []string, cause string) {
	for _, id := range ids {
		if hex := RefStart(id); hex != "" && len(hex) < RefLength {
			d.starts = append(d.starts, &start{"id", hex, map[string]bool{}})
		}
	}
	if hex := Hex(cause); hex != "" && len(hex) < CauseLength {
		d.starts = append(d.starts, &start{"cause", hex, map[string]bool{}})
	}
}

// Wholes doubts the ids that are whole refs, since the first release gave one ref to
// letters that differ only in their headers.
func (d *Doubts) Wholes(ids []string) {
	for _, id := range ids {
		if hex := RefStart(id); len(hex) == RefLength {
			d.starts = append(d.starts, &start{"id", hex, map[string]bool{}})
		}
	}
}

// Any reports whether it takes a look at every letter to settle the doubts.
func (d *Doubts) Any() bool { return len(d.words)+len(d.starts) > 0 }

// Seen clears the words that a letter in the queue has.
func (d *Doubts) Seen(reason, category string) {
	d.words = slices.DeleteFunc(d.words, func(s suspect) bool {
		return s.term == "reason" && SameWord(s.typed, reason) || s.term == "category" && SameWord(s.typed, category)
	})
}

// Chosen notes what the starts meant for a letter that the filter chose.
func (d *Doubts) Chosen(id, ref string, hasRef, hasCause func(string) bool) {
	for _, s := range d.starts {
		switch {
		case len(s.meanings) > shownMeanings:
		case s.term == "cause":
			s.completeCause(hasCause)
		case strings.HasPrefix(ref, s.typed), len(s.typed) == RefLength && hasRef(s.typed):
			s.meanings[ref] = true
		case strings.EqualFold(id, s.typed):
			s.meanings["the message with that id"] = true
		}
	}
}

// completeCause finds the cause digit by digit, since it may be one that the first release
// printed, which a letter can only confirm.
func (s *start) completeCause(hasCause func(string) bool) {
	if slices.ContainsFunc(slices.Collect(maps.Keys(s.meanings)), hasCause) {
		return
	}
	cause := s.typed
	for range CauseLength - len(cause) {
		for _, digit := range "0123456789abcdef" {
			if hasCause(cause + string(digit)) {
				cause += string(digit)
				break
			}
		}
	}
	s.meanings[cause] = true
}

// Err refuses a suspect word that no letter had, and a start with several meanings.
func (d *Doubts) Err() error {
	if len(d.words) > 0 {
		s := d.words[0]
		return Refuse(s.term, "%q is unknown, and no dead letter has it: did you mean %q?", s.typed, s.nearest)
	}
	for _, s := range d.starts {
		if meanings := slices.Sorted(maps.Keys(s.meanings)); len(meanings) > 1 {
			if len(meanings) > shownMeanings {
				meanings[shownMeanings] = "and more"
			}
			return Refuse(s.term, "%q is ambiguous: give one of these (%s)", s.typed, strings.Join(meanings, ", "))
		}
	}
	return nil
}
