package deadletter

import "github.com/millrace-go/millrace"

// hasRef reports whether ref is l's, or the one that the first release printed for it.
func (l *Letter) hasRef(ref string) bool { return ref == l.Ref }

// asReleased is the failure as the first release read it.
func (l *Letter) asReleased() millrace.Failure { return l.Failure }
