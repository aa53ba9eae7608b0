package middleware

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
)

// flight is what the middlewares share about one pass of one message. The
// outermost of them starts it, whichever that is. An abandoned handler may use
// it late, so what changes is synchronised.
type flight struct {
	context.Context // the message's, as it came in

	msg                  *message.Message
	uuid, handler, shard string
	control              delivery.Control // nil with any other subscriber
	relay                delivery.Relay   // is control, if that is the adoption kit's
	arrived              *message.Message // nil if control keeps it

	paced    atomic.Bool // an error is to wait before it becomes a nack
	diverted atomic.Bool // it was retried, parked or dropped, so its ack is no success

	misplaced atomic.Pointer[string] // the queue whose middlewares it is not for; see placement
	placed    atomic.Bool            // it has come to those of its own queue
	unsure    atomic.Bool            // it may be another queue's

	remembered atomic.Pointer[[]byte] // see Remember
	inPlace    inPlace

	// For Observe.
	traced  atomic.Pointer[context.Context] // has the attempt's span
	late    atomic.Pointer[lateSpan]        // or will start it
	outcome atomic.Pointer[millrace.Event]
	took    atomic.Int64 // by the handler

	mu      sync.Mutex
	queue   string // the first that a middleware named
	history delivery.History
}

type flightKey struct{}

func (f *flight) Value(key any) any {
	if key == (flightKey{}) {
		return f
	}
	return f.Context.Value(key)
}

// step is the work of one middleware.
type step func(f *flight, msg *message.Message, next message.HandlerFunc) ([]*message.Message, error)

func (b *base) middleware(do step) message.HandlerMiddleware {
	return func(next message.HandlerFunc) message.HandlerFunc {
		return func(msg *message.Message) ([]*message.Message, error) {
			ctx := msg.Context()
			if f := flightOf(msg); f != nil {
				defer msg.SetContext(ctx) // Watermill's Timeout leaves a cancelled one behind
				f.learnQueue(b.queue)
				return do(f, msg, next)
			}
			if isPhantom(msg) {
				return nil, interrupted(errPhantom)
			}
			var outcome Outcome
			defer func() { msg.SetContext(outcome.leave(ctx, msg)) }()
			for {
				f := newFlight(msg, b.queue)
				out, err := f.run(do, next)
				outcome.add(f, err)
				retry := f.inPlace.retry.Load()
				if err != nil || retry == nil {
					f.awaitAbandoned()
					return out, err
				}
				if err := retry.await(f); err != nil {
					return nil, err
				}
			}
		}
	}
}

// run is the work of the outermost middleware.
func (f *flight) run(do step, next message.HandlerFunc) ([]*message.Message, error) {
	f.msg.SetContext(f)
	failed := true // a panic ends in a nack too
	defer func() {
		if failed {
			f.pause()
		}
	}()
	out, err := do(f, f.msg, next)
	failed = err != nil
	return out, err
}

// pause comes before a nack, which other subscribers hand straight back.
func (f *flight) pause() {
	if f.control == nil && f.paced.Load() {
		ctx, cancel := f.sendContext()
		defer cancel()
		backoff.Sleep(ctx, backoff.Pause)
	}
}

func newFlight(msg *message.Message, queue string) *flight {
	ctx := msg.Context()
	if msg.Metadata == nil {
		msg.Metadata = message.Metadata{}
	}
	f := &flight{Context: ctx, msg: msg, uuid: msg.UUID, handler: message.HandlerNameFromCtx(ctx), queue: queue}
	if f.control = delivery.ControlOf(msg); f.control != nil {
		f.queue, f.shard = f.control.Queue(), msg.Metadata[millrace.MetadataShard]
		f.relay, _ = f.control.(delivery.Relay)
	} else {
		f.arrived = &message.Message{UUID: msg.UUID, Payload: bytes.Clone(msg.Payload), Metadata: maps.Clone(msg.Metadata)}
	}
	f.history = delivery.HistoryOf(msg.Metadata, f.queue)
	return f
}

// flightOf ignores a flight that came with the context of another message.
func flightOf(msg *message.Message) *flight {
	ctx := msg.Context()
	f, ok := ctx.(*flight)
	if !ok {
		f, _ = ctx.Value(flightKey{}).(*flight)
	}
	if f != nil && (f.msg == msg || f.standsFor(msg)) {
		return f
	}
	return nil
}

// standsFor reports whether msg is a copy of the flight's own, for the same handler.
func (f *flight) standsFor(msg *message.Message) bool {
	if f.relay != nil {
		return f.relay.Owns(msg)
	}
	return f.uuid == msg.UUID && f.handler == message.HandlerNameFromCtx(msg.Context())
}

func (f *flight) learnQueue(queue string) {
	if f.control != nil || queue == "" {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.queue == "" {
		f.queue, f.history = queue, delivery.HistoryOf(f.arrived.Metadata, queue)
	}
}

// belongTo corrects the queue, if another's middlewares came first.
func (f *flight) belongTo(queue string) {
	if f.placed.Swap(true) || f.control != nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.queue != queue {
		f.queue, f.history = queue, delivery.HistoryOf(f.arrived.Metadata, queue)
	}
}

func (f *flight) past() delivery.History {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.history
}

// attempt is the number of this attempt, from 1.
func (f *flight) attempt() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.history.Failed + 1
}

// original returns a new message, as this one arrived.
func (f *flight) original() *message.Message {
	if f.control != nil {
		return f.control.Original()
	}
	return copyOf(f.arrived)
}

// scratchFor returns the worker's scratch, if msg is the one that the worker passed
// to the stack. A handler has only a copy, so even one that was abandoned and calls
// a middleware itself cannot get at it.
func (f *flight) scratchFor(msg *message.Message) *delivery.Scratch {
	if f.control == nil || msg != f.msg || msg != f.control.Message() {
		return nil
	}
	return f.control.Scratch()
}

// copyOf shares the payload, and neither the metadata nor the ack.
func copyOf(msg *message.Message) *message.Message {
	c := message.NewMessage(msg.UUID, msg.Payload)
	if msg.Metadata != nil {
		c.Metadata = maps.Clone(msg.Metadata)
	}
	return c
}

// returning reports whether the message comes back whatever is done now, so
// that a copy would be a duplicate. ctx is the one that the caller was given.
func (f *flight) returning(ctx context.Context) bool {
	return errors.Is(f.Err(), context.Canceled) ||
		f.control != nil && f.control.Context().Err() != nil ||
		chans.IsClosed(f.msg.Nacked()) ||
		timedOut(ctx)
}

// values has the attempt's span, and never ends.
func (f *flight) values() context.Context {
	if traced := f.traced.Load(); traced != nil {
		return context.WithoutCancel(*traced)
	}
	if late := f.late.Load(); late != nil {
		return context.WithoutCancel(late.start(f))
	}
	return context.WithoutCancel(f.Context)
}

// sendContext lasts as long as a copy is of use. A deadline that was meant for
// the handler does not end it.
func (f *flight) sendContext() (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(f.values())
	source := f.Context
	if f.control != nil {
		source = f.control.Context()
	}
	stop := context.AfterFunc(source, func() {
		if errors.Is(source.Err(), context.Canceled) {
			cancel()
		}
	})
	return ctx, func() { stop(); cancel() }
}

func (f *flight) now() time.Time { return delivery.Now(f) }

func (f *flight) after(d time.Duration) <-chan time.Time {
	if f.control != nil {
		return f.control.After(d)
	}
	return time.After(d)
}

// rest keeps a round that nothing else bounds from spinning.
func (f *flight) rest(ctx context.Context) { f.sleep(ctx, backoff.Pause) }

// sleep reports false if it is cut short.
func (f *flight) sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-f.after(d):
		return true
	case <-ctx.Done():
	case <-f.stopping():
	}
	return false
}

func (f *flight) order() delivery.Order {
	if f.control == nil {
		return delivery.Order{}
	}
	return f.control.Order()
}

// membership is nil unless the message has been in a batch.
func (f *flight) membership() *delivery.Membership {
	if f.control == nil {
		return nil
	}
	return f.control.Membership()
}

// screening reports whether the message will get no further than the rate limit.
func (f *flight) screening() bool { return f.control != nil && f.control.Screening() }

// stopping is closed when a wait that can be given up should be.
func (f *flight) stopping() <-chan struct{} {
	if f.control != nil {
		return f.control.Stopping()
	}
	if _, bounded := f.Deadline(); bounded && f.inPlace.holds.Load() {
		return nil // the deadline is meant for the handler; see sendContext
	}
	return f.Done()
}
