package deadletter

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"sync"
	"time"

	wmiddleware "github.com/ThreeDotsLabs/watermill/message/router/middleware"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

// releasedLetter is a letter as the first release read it. The refs and causes that
// it printed are in tickets and scripts, and still choose. Each is made when first asked for.
type releasedLetter struct {
	workQueue string

	failureOnce, refOnce sync.Once
	failure              *millrace.Failure
	uuid, ref            string
	replays              int
}

// hasRef reports whether ref is l's, or the one that the first release printed for it.
func (l *Letter) hasRef(ref string) bool {
	return ref == l.Ref || len(ref) == 2*refBytes && ref == l.releasedRef()
}

// releasedRef is made from the body, so call it before that is left out.
func (l *Letter) releasedRef() string {
	r := l.released
	if r == nil || l.BodyOmitted > 0 && r.ref == "" {
		return l.Ref
	}
	r.refOnce.Do(func() {
		f, sum := l.asReleased(), sha256.New()
		_, _ = fmt.Fprintf(sum, "%q %q %d %q %d ", r.uuid, f.Queue, f.Last.UnixNano(), f.Error, r.replays) // a hash never fails
		_, body := wire.Unspill(l.raw.Headers, l.raw.Body)
		sum.Write(body)
		r.ref = hex.EncodeToString(sum.Sum(nil)[:refBytes])
	})
	return r.ref
}

// asReleased is the failure as the first release read it.
func (l *Letter) asReleased() millrace.Failure {
	r := l.released
	if r == nil { // the caller made l
		return l.Failure
	}
	r.failureOnce.Do(func() {
		msg, _ := millrace.Marshaler{}.Unmarshal(l.raw) // never fails; a Match may have changed l.Message
		md, deaths := msg.Metadata, wire.Deaths(l.raw.Headers)
		f, ours := millrace.FailureOf(msg)
		reason, poisoned := md[wmiddleware.ReasonForPoisonedKey]
		switch {
		case isUndelivered(l.raw) && !ours:
			f = undelivered(l.raw, md, deaths)
		case len(deaths) > 0:
			f = deathFailure(deaths[0], l.raw.Headers, md)
		case ours:
			f.Last, _ = time.Parse(time.RFC3339, md[millrace.HeaderLastFailure]) // it read no other form
		case poisoned:
			f = millrace.Failure{Reason: "poisoned", Error: reason, Handler: md[wmiddleware.PoisonedHandlerKey]}
		default:
			f.Reason = "unknown"
		}
		f.Queue, f.Category = cmp.Or(f.Queue, r.workQueue), cmp.Or(f.Category, millrace.CategoryUnknown)
		r.failure, r.uuid, r.replays = &f, msg.UUID, wire.Count(md[millrace.HeaderReplayCount])
	})
	return *r.failure
}
