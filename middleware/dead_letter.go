package middleware

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"strconv"

	"github.com/ThreeDotsLabs/watermill/message"
	wmiddleware "github.com/ThreeDotsLabs/watermill/message/router/middleware"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/adoption"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	maxStack = 8192
	maxLabel = 255
	maxKey   = 1024

	pendingPark = "park"
)

// ParkConfig says what dead letters record, and who is told of them.
type ParkConfig struct {
	// Classify gives an error its category. If it returns "", or by default,
	// [millrace.CategoryOf] does.
	Classify func(error) millrace.Category

	// OnParked is called with each dead letter once the broker has it. A panic in
	// it is logged. Default: none.
	OnParked func(*message.Message, millrace.Failure)

	// Version is the application's. Default: the main module's, from the build.
	Version string
}

// DeadLetter parks a failed message: it sends the message as it arrived, with
// headers that give the cause, to the dead-letter queue. It needs Config.Queue
// and Publisher, and reads Park.
//
// It parks on every error that reaches it, so it goes outside [Retry]. It acks
// once the broker has confirmed the dead letter, and leaves the context's
// deadline alone.
func DeadLetter(c Config) (message.HandlerMiddleware, error) {
	p, err := newParker(c)
	if err != nil {
		return nil, err
	}
	return placed(c, p.base, func(f *flight, msg *message.Message, next message.HandlerFunc) ([]*message.Message, error) {
		f.paced.Store(true)
		if f.past().Pending == pendingPark {
			return nil, p.send(f, f.original(), nil)
		}
		if cause := p.nearLimit(f); cause != nil {
			return nil, p.park(f, cause, f.attempt()-1)
		}
		ctx := msg.Context()
		out, err := next(msg)
		switch {
		case err == nil:
			return out, nil
		case isKept(err), isExcused(err):
			return nil, err
		case f.returning(ctx):
			return nil, interrupted(err)
		default:
			return nil, p.park(f, err, f.attempt())
		}
	}), nil
}

type parker struct {
	*destination
	ParkConfig
	host string
}

func newParker(c Config) (*parker, error) {
	if err := c.checkSending(); err != nil {
		return nil, err
	}
	dead := c.Queue.WithDefaults().DeadLetter
	p := &parker{destination: newDestination(c, dead.Queue, dead.Exchange, dead.Key, pendingPark), ParkConfig: c.Park}
	p.host, _ = os.Hostname() // unknown: left out
	if build, ok := debug.ReadBuildInfo(); ok {
		p.Version = cmp.Or(p.Version, build.Main.Version)
	}
	return p, nil
}

// nearLimit is for watermill-amqp's subscriber, on a queue in which topology.Builder has found a
// delivery limit. Millrace's subscriber sees to that itself.
func (p *parker) nearLimit(f *flight) error {
	if f.control != nil || f.unsure.Load() || f.arrived.Metadata[wire.MetadataRedelivered] != "true" {
		return nil
	}
	return delivery.NearLimit(wire.Count(f.arrived.Metadata["x-delivery-count"]), adoption.Built.Limit(p.queue))
}

func (p *parker) park(f *flight, cause error, attempts int) error {
	if reason := reasonOf(cause); reason == millrace.ReasonDiscarded {
		f.diverted.Store(true)
		p.emit(f, millrace.Event{Kind: millrace.EventDropped, Attempt: attempts, Reason: reason, Category: classify(p.base, p.Classify, cause), Err: cause})
		return nil
	}
	if f.blocks(cause) {
		p.block(f, millrace.Event{Duration: blockedDelay(p.layout.Retry), Category: classify(p.base, p.Classify, cause), Err: cause})
		return nil
	}
	if f.relay != nil && f.relay.Rejects() {
		f.diverted.Store(true)
		p.emit(f, millrace.Event{Kind: millrace.EventRejected, Attempt: attempts, Reason: reasonOf(cause), Category: classify(p.base, p.Classify, cause), Err: cause})
		return nil
	}
	worker := strconv.Itoa(os.Getpid())
	if f.control != nil {
		worker += "/" + strconv.Itoa(f.control.Worker())
	}

	msg := p.copyFor(f, attempts)
	md := msg.Metadata
	for key, value := range map[string]string{
		millrace.HeaderFailureReason:   wire.Clip(string(reasonOf(cause)), maxLabel),
		millrace.HeaderFailureCategory: wire.Clip(string(classify(p.base, p.Classify, cause)), maxLabel),
		millrace.HeaderFailureError:    wire.ErrorText(cause),
		millrace.HeaderFailureStack:    wire.Clip(stackOf(cause), maxStack),
		millrace.HeaderFailureAttempts: strconv.Itoa(attempts),
		millrace.HeaderFailureHandler:  wire.Clip(p.handlerName(f), maxLabel),
		millrace.HeaderFailureHost:     p.host,
		millrace.HeaderFailureWorker:   worker,
		millrace.HeaderFailureVersion:  wire.Clip(p.Version, maxLabel),
		millrace.HeaderFailureOrderKey: wire.Clip(f.order().Key, maxKey),
		// A replay is to run the handlers that failed, for good or not.
		wire.HeaderHandlers: readProgress(md[wire.HeaderHandlers]).successes().String(),
	} {
		if md[key] = value; value == "" {
			delete(md, key)
		}
	}
	return p.send(f, msg, cause)
}

// send has no cause for a dead letter that is back from a detour.
func (p *parker) send(f *flight, msg *message.Message, cause error) error {
	arrived, refusal := p.divert(f, msg)
	if !arrived && !isTooLarge(refusal) {
		return refusal
	}
	failure, _ := millrace.FailureOf(msg)
	if cause == nil {
		cause = errors.New(failure.Error)
	}
	if !arrived {
		rejected, err := p.parkUncopied(f, msg, refusal)
		if err != nil {
			return err
		}
		if f.diverted.Store(true); rejected {
			cause = fmt.Errorf("%w; it was rejected, and its dead letter lacks this cause: %w", cause, refusal)
		}
	}
	p.emit(f, millrace.Event{Kind: millrace.EventParked, Attempt: failure.Attempts, Reason: failure.Reason, Category: failure.Category, Err: cause})
	if p.OnParked != nil {
		own := copyOf(msg)
		own.SetContext(f.values())
		p.report.Hook("OnParked", func() { p.OnParked(own, failure) })
	}
	return nil
}

func classify(b *base, own func(error) millrace.Category, err error) (category millrace.Category) {
	if own != nil {
		b.report.Hook("Classify", func() { category = own(err) })
	}
	return cmp.Or(category, millrace.CategoryOf(err))
}

func reasonOf(err error) millrace.Reason {
	if permanent, ok := errtype.As[*millrace.PermanentError](err); ok {
		return cmp.Or(permanent.Reason, millrace.ReasonPermanent)
	}
	return millrace.ReasonExhausted
}

func stackOf(err error) string {
	if e, ok := errtype.As[*PanicError](err); ok {
		return e.Stack
	}
	if e, ok := errtype.As[wmiddleware.RecoveredPanicError](err); ok {
		return e.Stacktrace
	}
	return ""
}
