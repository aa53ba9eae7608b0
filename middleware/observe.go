package middleware

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/adoption"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/telemetry"
)

var errPanicked = errors.New("a panic passed through")

// Observe makes a span, metrics and a [millrace.EventProcessed] of each attempt.
// It reads Config.Telemetry.
//
// It acks nothing, and puts the span and the sender's baggage in the context. The span
// is a child of the one that a middleware further out has started, or else of the
// sender's. It goes first, so that it sees whether the message was retried or parked.
func Observe(c Config) (message.HandlerMiddleware, error) {
	o := &observer{base: c.base(), sender: adoption.SenderOf(c.Publisher), made: time.Now()}
	layer := o.middleware(o.handle)
	return func(next message.HandlerFunc) message.HandlerFunc {
		o.chain.Do(func() { o.chained = time.Now() })
		return layer(next)
	}, nil
}

type observer struct {
	*base
	sender adoption.Sender // nil unless the publisher is Millrace's

	chain         sync.Once
	made, chained time.Time
}

func (o *observer) handle(f *flight, msg *message.Message, next message.HandlerFunc) (out []*message.Message, err error) {
	var process telemetry.Process
	var late *lateSpan
	switch active := o.report.Telemetry.Active(); {
	case !active && o.report.OnEvent == nil:
		return next(msg)
	case !active:
	case f.relay != nil && f.relay.Routed(), f.screening():
		late = o.startLate(f, msg)
	default:
		var ctx context.Context
		ctx, process = o.report.Telemetry.StartProcess(msg.Context(), msg, o.attempt(f))
		if ctx != context.Context(f) {
			traced := ctx // only then does it move to the heap
			msg.SetContext(traced)
			f.traced.Store(&traced)
		}
	}

	began := time.Now()
	err = errPanicked
	defer func() {
		if late != nil && errors.Is(err, delivery.ErrNoPermit) { // there has been no attempt
			return
		}
		outcome, e := f.result(err)
		e.Kind, e.Attempt, e.Duration = millrace.EventProcessed, f.attempt(), time.Duration(f.took.Load())
		if e.Duration == 0 {
			e.Duration = time.Since(began)
		}
		if late != nil {
			late.start(f)
			process = late.process
		} else if traced := f.traced.Load(); traced != nil {
			telemetry.PassOn(*traced, out)
		}
		process.End(outcome, e)
		if outcome != string(millrace.EventDuplicate) && (outcome != telemetry.Returned || !isKept(err)) {
			o.emit(f, e)
		}
	}()
	return next(msg)
}

func (o *observer) attempt(f *flight) telemetry.Attempt {
	a := telemetry.Attempt{Queue: o.workQueue(f), Handler: o.handlerName(f), Number: f.attempt(), Peer: o.peer(f), Since: o.chained}
	if a.Queue == "" {
		a.Queue = message.SubscribeTopicFromCtx(f)
	}
	if f.handler == "" && f.control == nil { // without a router, a chain may be made for each message
		a.Since = o.made
	}
	return a
}

// peer takes another subscriber's broker to be the publisher's, which gets its retries.
func (o *observer) peer(f *flight) telemetry.Peer {
	if f.control != nil {
		return telemetry.Peer{System: telemetry.RabbitMQ, Address: f.control.Address()}
	}
	peer := telemetry.Peer{System: telemetry.SystemOf(message.SubscriberNameFromCtx(f))}
	if peer.System == telemetry.Unknown && fromOurMarshaler(f.arrived) {
		peer.System = telemetry.RabbitMQ
	}
	if peer.System == telemetry.RabbitMQ && o.sender != nil {
		peer.Address = o.sender.Link().Address()
	}
	return peer
}

// lateSpan is the span of an attempt that the adoption kit sends on to a router. It starts
// there, under whatever span the service's own middleware has made. Of a message that is only
// screened, it starts once that has turned out to have an outcome.
type lateSpan struct {
	once    sync.Once
	begin   func(context.Context) (context.Context, telemetry.Process)
	process telemetry.Process
}

func (o *observer) startLate(f *flight, msg *message.Message) *lateSpan {
	read := copyOf(msg)
	late := &lateSpan{begin: func(ctx context.Context) (context.Context, telemetry.Process) {
		return o.report.Telemetry.StartProcess(ctx, read, o.attempt(f))
	}}
	f.late.Store(late)
	ctx := o.report.Telemetry.Continue(msg.Context(), msg, o.chained)
	msg.SetContext(context.WithValue(ctx, delivery.SpanKey{}, delivery.StartSpan(late.start)))
	return late
}

func (l *lateSpan) start(ctx context.Context) (within context.Context) {
	l.once.Do(func() { within, l.process = l.begin(ctx) })
	if within == nil {
		return l.process.Within(ctx)
	}
	return within
}

// result names what became of the message, and gives the failure behind that.
func (f *flight) result(err error) (outcome string, e millrace.Event) {
	outcome = telemetry.Acked
	if last := f.outcome.Load(); last != nil {
		outcome, e = string(last.Kind), *last
	}
	if err != nil {
		outcome, e = telemetry.Returned, millrace.Event{Err: err, Category: millrace.CategoryOf(err)}
	}
	if isSnooze(e.Err) || outcome == string(millrace.EventRetried) && delivery.IsUnmatched(e.Err) || isKept(e.Err) && errors.Is(e.Err, context.Canceled) {
		e.Err, e.Category = nil, "" // nothing failed
	}
	return outcome, e
}

// note keeps an event that says what became of the message.
func (f *flight) note(e millrace.Event) {
	switch e.Kind {
	case millrace.EventRetried, millrace.EventParked, millrace.EventDropped, millrace.EventRejected, millrace.EventDuplicate, millrace.EventHeld:
		outcome := e // only these events move to the heap
		f.outcome.Store(&outcome)
	}
}
