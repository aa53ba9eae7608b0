package deadletter

import (
	"strings"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/cause"
)

// minCause is how many characters of a cause choose it.
const minCause = 4

// Cause is that of l's [Group].
func (l Letter) Cause() string { return l.cause().ID }

// Pattern is that of l's [Group].
func (l Letter) Pattern() string { return l.cause().Pattern }

// hasCause takes today's cause or the first release's, whole or by its start.
func (l *Letter) hasCause(id string) bool {
	id = strings.ToLower(id)
	return len(id) >= minCause && (strings.HasPrefix(l.Cause(), id) || strings.HasPrefix(cause.Released(l.asReleased()), id))
}

// knownCause is a cause with what it was made from, which a caller may since have changed.
type knownCause struct {
	cause.Cause
	failure   millrace.Failure
	exception string
}

// remember makes l's cause cheap for l and its copies, which only read it.
func (l *Letter) remember() { l.known = &knownCause{l.cause(), l.Failure, l.Exception} }

func (l *Letter) cause() cause.Cause {
	if k := l.known; k != nil && k.failure == l.Failure && k.exception == l.Exception {
		return k.Cause
	}
	f := l.Failure
	f.Error = l.ErrorText()
	return cause.Of(f)
}
