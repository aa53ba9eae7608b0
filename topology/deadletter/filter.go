package deadletter

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/match"
)

// Filter chooses the dead letters that match every field that is set. Its zero
// value chooses all.
//
// A call fails if a reason or category is nearly a known one and no letter has it.
// A replay or delete fails if a shortened ref or cause could mean several. Finding
// that out takes one more pass, in those cases only.
type Filter struct {
	// IDs are matched against a letter's ID and its Ref. The first 6 or more
	// characters of a Ref will do, or 8 if they are all digits.
	IDs []string

	// Refs are exact letters, by their whole Ref. A pass can take a million.
	Refs []string

	// A letter must have one of the Reasons, and one of the Categories. Letter case,
	// - and _ do not matter.
	Reasons    []millrace.Reason
	Categories []millrace.Category

	// Queues are the work queues, in one of which a letter must have failed.
	Queues []string

	// Handler is a name, in any letter case.
	Handler string

	// Error is a part of [Letter.ErrorText] or of its [Group.Pattern], in any letter
	// case. It may have the escapes and the ellipsis with which a table showed it.
	Error string

	// Body is a part of [Letter.Text], in any letter case. JSON's spacing and escapes
	// do not matter. A body that has no text is searched as bytes.
	Body string

	// Headers must all be there, as headers or properties. Each is NAME or NAME=TEXT,
	// in any letter case. TEXT is the value or whole words of it; a * at either end
	// lets a word go on.
	Headers []string

	// Since and Until bound the time of the last failure, and are both included. A
	// letter that has none matches neither.
	Since, Until time.Time

	// Cause is a [Group.Cause], its first 4 or more characters, or a whole
	// [Group.Pattern] or error.
	Cause string

	// Match is any other test. It is asked last.
	Match func(Letter) bool

	// Limit chooses only the first so many. New dead letters come last, except those
	// that arrive while a pass makes copies. [Preview.Bind] keeps a change to exactly
	// what was shown.
	Limit int

	refs map[string]bool // Refs, indexed in a pass's own copy of the filter
}

// Matches reports whether f chooses l, whatever its Limit.
func (f Filter) Matches(l Letter) bool {
	return (len(f.Refs) == 0 || slices.Contains(f.Refs, l.Ref)) && f.matchesRest(&l)
}

// matches is Matches for many letters.
func (f *Filter) matches(l *Letter) bool {
	if f.refs == nil && len(f.Refs) > 0 {
		f.refs = make(map[string]bool, len(f.Refs))
		for _, ref := range f.Refs {
			f.refs[ref] = true
		}
	}
	return (len(f.Refs) == 0 || f.refs[l.Ref]) && f.matchesRest(l)
}

func (f *Filter) matchesRest(l *Letter) bool {
	switch {
	case len(f.Queues) > 0 && !slices.Contains(f.Queues, l.Queue),
		!f.Since.IsZero() && l.Last.Before(f.Since),
		!f.Until.IsZero() && (l.Last.IsZero() || l.Last.After(f.Until)),
		!amongWords(f.Reasons, l.Reason),
		!amongWords(f.Categories, l.Category),
		f.Handler != "" && !match.SameName(f.Handler, l.Handler),
		len(f.IDs) > 0 && !amongIDs(f.IDs, l),
		f.Error != "" && !match.Error(f.Error, l.ErrorText()),
		f.Cause != "" && !isOfCause(f.Cause, l),
		slices.ContainsFunc(f.Headers, func(h string) bool { return !match.ParseHeader(h).In(l.Message) }),
		f.Body != "" && !inBody(f.Body, l):
		return false
	}
	return f.Match == nil || f.Match(*l)
}

func amongWords[T ~string](typed []T, word T) bool {
	return len(typed) == 0 || slices.ContainsFunc(typed, func(t T) bool { return match.SameWord(string(t), string(word)) })
}

func amongIDs(typed []string, l *Letter) bool {
	return slices.ContainsFunc(typed, func(id string) bool {
		ref := match.RefStart(id)
		return match.SameID(id, l.ID) || ref != "" && strings.HasPrefix(l.Ref, ref) || len(ref) == match.RefLength && l.hasRef(ref)
	})
}

func isOfCause(typed string, l *Letter) bool {
	if hex := match.Hex(typed); hex != "" {
		return l.hasCause(hex)
	}
	return match.WholeError(typed, l.ErrorText()) || l.Exception != "" && match.WholeError(typed, l.Error)
}

func inBody(typed string, l *Letter) bool {
	if l.Message == nil {
		return false
	}
	text, _, ok := l.Text()
	if !ok {
		text = string(l.Message.Payload)
	}
	return match.Body(typed, text)
}

// vet refuses a filter that would miss, or take too much, for a slip of the hand.
func (q *Queue) vet(ctx context.Context, changes bool, f Filter) error {
	return vetWith(ctx, q.Each, changes, f)
}

// vetWith looks at the letters through each, if it has to.
func vetWith(ctx context.Context, each func(context.Context, Filter, func(Letter) error) (Pass, error), changes bool, f Filter) error {
	var doubts match.Doubts
	doubts.Words("reason", texts(f.Reasons), match.Reasons)
	doubts.Words("category", texts(f.Categories), match.Categories)
	if changes && len(f.Refs) == 0 {
		doubts.Starts(f.IDs, f.Cause)
	}
	refusal := match.CheckCause(f.Cause)
	if refusal == nil && doubts.Any() {
		f.Match = nil // it may count its calls
		if _, err := each(ctx, Filter{}, func(l Letter) error {
			if doubts.Seen(string(l.Reason), string(l.Category)); f.matches(&l) {
				doubts.Chosen(l.ID, l.Ref, l.hasRef, l.hasCause)
			}
			return nil
		}); err != nil {
			return err
		}
	}
	if err := cmp.Or(refusal, doubts.Err()); err != nil {
		return fmt.Errorf("deadletter: the filter's %w", err)
	}
	return nil
}

func texts[T ~string](words []T) []string {
	out := make([]string, len(words))
	for i, word := range words {
		out[i] = string(word)
	}
	return out
}
