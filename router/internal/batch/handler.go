package batch

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/telemetry"
	"github.com/millrace-go/millrace/middleware"
)

// Func is the user's function. named has the failures of single messages, by position, and is
// the caller's to change. rest is the failure of all others.
type Func func(ctx context.Context, msgs []*message.Message) (named map[int]error, rest error)

// Handler has the settings of one consumer's batches.
type Handler struct {
	handle   Func
	guarded  message.HandlerFunc
	stack    middleware.Config
	attempts int
	patience time.Duration
	report   report.Reporter
	calls    *telemetry.Batches

	entries     sync.Map    // from a *message.Message to its *entry, for one whose context is replaced
	failing     atomic.Bool // the latest batch has failed as a whole
	warnOfInbox sync.Once
}

// New takes the timeout of a call and the retries from stack. A search for the members that make
// a batch fail ends after patience; those that it has not got to are retried, and spend no attempt.
func New(stack middleware.Config, patience time.Duration, handle Func) (*Handler, error) {
	timeout, err := middleware.Timeout(stack)
	if err != nil {
		return nil, err
	}
	isolate, _ := middleware.Isolate(stack) // never fails
	h := &Handler{
		handle: handle, stack: stack, attempts: stack.Queue.WithDefaults().Retry.Attempts, patience: patience,
		report: report.Reporter{Logger: stack.Logger, Telemetry: telemetry.New(stack.Telemetry)},
	}
	h.calls = h.report.Telemetry.Batches(stack.Queue.Name, stack.Name)
	h.guarded = timeout(isolate(h.invoke))
	return h, nil
}

// Run gives each member its outcome. It calls ended once there will be no further call, and
// before the last members go on, so that the next batch is not sent off without their successors.
// The calls are to be over by until, unless that is zero.
func (h *Handler) Run(ctx context.Context, members []*Member, until time.Time, ended func()) {
	s := &search{Handler: h, ctx: ctx}
	s.run(members, until)
	ended()
	s.flush()
}

// wouldRetry is the rule of middleware.Retry.
func (h *Handler) wouldRetry(err error, attempt int) bool {
	retry := !millrace.IsPermanent(err) && attempt < h.attempts
	if retry && h.stack.RetryIf != nil {
		h.report.Hook("RetryIf", func() { retry = h.stack.RetryIf(err, attempt) })
	}
	return retry
}
