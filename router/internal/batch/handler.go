package batch

import (
	"context"
	"errors"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/telemetry"
	"github.com/millrace-go/millrace/middleware"
)

var errNoControl = millrace.Categorize(errors.New("a middleware or decorator has replaced the message's context, so it cannot join a batch: "+
	"derive the new one from msg.Context()"), millrace.CategoryConfiguration)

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
	h.guarded = timeout(isolate(h.invoke))
	return h, nil
}

// Join returns once msg has been in a batch, with its own error.
func (h *Handler) Join(msg *message.Message) error {
	control, ok := msg.Context().Value(delivery.Key{}).(Gatherer)
	if !ok {
		return errNoControl
	}
	m := &Member{msg: msg, control: control, attempt: middleware.Attempt(msg), done: make(chan struct{})}
	control.Gather(m)
	return m.await()
}

// Run gives each member its outcome. It calls ended once there will be no further call, and
// before the last members go on, so that the next batch is not sent off without their successors.
func (h *Handler) Run(ctx context.Context, members []*Member, ended func()) {
	s := &search{Handler: h, ctx: ctx, deadline: time.Now().Add(h.patience)}
	s.run(members)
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
