package inbox

import (
	"context"
	"errors"
	"math"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/millrace-go/millrace/internal/pg"
)

const (
	maxRecordWait = time.Minute
	maxMargin     = time.Second
	minLateness   = 100 * time.Millisecond
	noDeadline    = time.Duration(math.MaxInt64)
)

var (
	errNotInTime = errors.New("no answer in time: the database is away, the pool has no free connection, or a copy of the message is running")
	errLateStart = errors.New("the wait for the database left the handler too little of its timeout")
	errCutOff    = errors.New("the database stopped answering during the transaction")
	errHeldUp    = errors.New("the outbox's insert, an idempotency key or the commit was held up: look for a lock on Millrace's tables, as of a migration")
	errBehind    = errors.New("the handler may have waited for another, whose outbox insert, idempotency key or commit was held up")
)

// watch ends a transaction a little before the attempt's deadline if the database is
// what holds it up. At the deadline itself, the attempt would be spent.
type watch struct {
	ctx    context.Context // the transaction's
	cancel context.CancelCauseFunc
	allow  func(cost int) bool // see doubts
	timer  *time.Timer
	waits  pg.Waits                   // of our own statements, once the handler has started
	heldUp *atomic.Pointer[time.Time] // when one was last seen to be, in any transaction of the inbox

	began time.Time
	limit time.Duration
	cause atomic.Pointer[error] // set if check ended ctx
}

// newWatch gives the recording of the message half of the attempt's time.
func newWatch(attempt context.Context, heldUp *atomic.Pointer[time.Time], allow func(cost int) bool) *watch {
	w := &watch{allow: allow, heldUp: heldUp, began: time.Now(), limit: timeLeft(attempt)}
	w.ctx, w.cancel = context.WithCancelCause(attempt)
	w.timer = time.AfterFunc(min(w.limit/2, maxRecordWait), func() { w.cancel(errNotInTime) })
	return w
}

func timeLeft(ctx context.Context) time.Duration {
	if deadline, ok := ctx.Deadline(); ok {
		return time.Until(deadline)
	}
	return noDeadline
}

// idleLimit is a value for idle_in_transaction_session_timeout.
func (w *watch) idleLimit() string {
	if ms := max(w.limit, 0).Milliseconds() + 1000; ms <= math.MaxInt32 {
		return strconv.FormatInt(ms, 10)
	}
	return "0"
}

// recorded says that the handler is about to start. It fails if that is too late.
func (w *watch) recorded(tx *pg.Tx) error {
	if !w.timer.Stop() {
		return errNotInTime
	}
	if w.limit != noDeadline {
		margin, waited := min(w.limit/10, maxMargin), time.Since(w.began)
		w.timer = time.AfterFunc(w.limit-waited-3*margin, func() { w.check(tx, margin, waited) })
	}
	return nil
}

// noteHoldUp tells the other transactions, which may be waiting for this one's locks.
func (w *watch) noteHoldUp(long time.Duration) {
	if running, _ := w.waits.Durations(); running > long {
		now := time.Now()
		w.heldUp.Store(&now)
	}
}

// check begins three margins before the deadline, and decides one margin before it.
func (w *watch) check(tx *pg.Tx, margin, waited time.Duration) {
	until, cancel := context.WithDeadline(w.ctx, w.began.Add(w.limit-margin))
	defer cancel()
	long := max(margin, minLateness)
	w.noteHoldUp(long)
	cutOff := until.Err() == nil && tx.IsCutOff(until)
	<-until.Done()
	w.noteHoldUp(long)

	var cause error
	running, longest := w.waits.Durations()
	switch heldUp := w.heldUp.Load(); {
	case w.ctx.Err() != nil:
		return
	case running > max((time.Since(w.began)-waited)/2, minLateness):
		cause = errHeldUp
	case cutOff && w.allow(costOfBreak):
		cause = errCutOff
	case longest > long && w.allow(costOfWait):
		cause = errHeldUp
	case waited > long && w.allow(costOfWait):
		cause = errLateStart
	case heldUp != nil && heldUp.After(w.began) && w.allow(costOfWait):
		cause = errBehind
	default:
		return
	}
	w.cause.Store(&cause)
	w.cancel(cause)
}

// cutShort says why the watch ended a transaction whose handler had started, if it did.
func (w *watch) cutShort() error {
	if cause := w.cause.Load(); cause != nil {
		return *cause
	}
	return nil
}

func (w *watch) close() {
	w.timer.Stop()
	w.cancel(nil)
}
