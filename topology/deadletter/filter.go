package deadletter

import (
	"slices"
	"strings"
	"time"

	"github.com/millrace-go/millrace"
)

// Filter chooses the dead letters that match every field that is set. Its zero
// value chooses all.
type Filter struct {
	// IDs are matched against a letter's ID and its Ref.
	IDs []string

	// A letter must have one of the Reasons, and one of the Categories.
	Reasons    []millrace.Reason
	Categories []millrace.Category

	Handler string

	// Error is a part of the error's text, in any letter case.
	Error string

	// Since and Until bound the time of the last failure. A letter that has none
	// matches neither.
	Since, Until time.Time

	// Cause is a [Group.Cause].
	Cause string

	// Refs are exact letters, by their Ref.
	Refs []string

	// Queues are the work queues in which a letter may have failed.
	Queues []string

	// Body is a part of the body's text.
	Body string

	// Headers are each NAME or NAME=TEXT.
	Headers []string

	// Match is any other test.
	Match func(Letter) bool

	// Limit chooses only the first so many. New dead letters come last, so the
	// count of a preview keeps a change to what was shown.
	Limit int
}

// Matches reports whether f chooses l, whatever its Limit.
func (f Filter) Matches(l Letter) bool { return f.matches(&l) }

func (f Filter) matches(l *Letter) bool {
	switch {
	case len(f.IDs) > 0 && !slices.Contains(f.IDs, l.ID) && !slices.Contains(f.IDs, l.Ref),
		len(f.Refs) > 0 && !slices.Contains(f.Refs, l.Ref),
		len(f.Queues) > 0 && !slices.Contains(f.Queues, l.Queue),
		f.Body != "" && !strings.Contains(string(l.Message.Payload), f.Body),
		slices.ContainsFunc(f.Headers, func(h string) bool {
			name, text, _ := strings.Cut(h, "=")
			value, ok := l.Message.Metadata[name]
			return !ok || !strings.Contains(value, text)
		}),
		len(f.Reasons) > 0 && !slices.Contains(f.Reasons, l.Reason),
		len(f.Categories) > 0 && !slices.Contains(f.Categories, l.Category),
		f.Handler != "" && f.Handler != l.Handler,
		f.Error != "" && !strings.Contains(strings.ToLower(l.Error), strings.ToLower(f.Error)),
		!f.Since.IsZero() && l.Last.Before(f.Since),
		!f.Until.IsZero() && (l.Last.IsZero() || l.Last.After(f.Until)),
		f.Cause != "" && f.Cause != l.Cause():
		return false
	}
	return f.Match == nil || f.Match(*l)
}
