package middleware

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/adoption"
	"github.com/millrace-go/millrace/internal/caller"
)

const placementFix = "add each queue's own stack to its handler, with the queue's name and not the topic as Queue.Name, or use package router/adopt"

// errUnsure is for a message that may well be Config.Queue's.
var errUnsure = errors.New("nothing shows that it came from Config.Queue")

// placement checks that a middleware which sends to Config.Queue's side queues has
// been put on a handler of that queue. On any other, a retry or a replay would go to
// the wrong handler, which would ack it.
type placement struct {
	*base
	own     []string // the queues whose messages it is for
	adapted bool
	bound   bool // the layout has bindings

	handlers atomic.Int64 // that a Watermill router has put it on
	seen     sync.Map     // from a topic to a *sync.Map of the names of its handlers
	warn     sync.Once
}

// placed is [base.middleware] for such a middleware.
func placed(c Config, b *base, do step) message.HandlerMiddleware {
	p := &placement{base: b, bound: len(c.Queue.Bindings) > 0, own: []string{c.Queue.WithDefaults().DeadLetter.Queue}}
	_, p.adapted = c.Publisher.(adapter)
	for _, level := range c.Queue.Levels() {
		p.own = append(p.own, level.Name)
	}
	layer := b.forOwnQueue(func(f *flight, msg *message.Message, next message.HandlerFunc) ([]*message.Message, error) {
		wrong := p.check(f)
		if wrong != nil && !errors.Is(wrong, errUnsure) {
			return p.keep(f, msg, next, wrong)
		}
		f.unsure.Store(wrong != nil)
		f.belongTo(p.queue)
		return do(f, msg, next)
	})
	return func(next message.HandlerFunc) message.HandlerFunc {
		if caller.Is(caller.RouterChaining) {
			p.handlers.Add(1)
		}
		return layer(next)
	}
}

// forOwnQueue is [base.middleware] for one that lets another queue's message pass.
func (b *base) forOwnQueue(do step) message.HandlerMiddleware {
	return b.middleware(func(f *flight, msg *message.Message, next message.HandlerFunc) ([]*message.Message, error) {
		if by := f.misplaced.Load(); by != nil && *by == b.queue {
			return next(msg)
		}
		return do(f, msg, next)
	})
}

// keep runs the handler, and after a failure has the message wait where it is. A nack
// would count towards the broker's delivery limit.
func (p *placement) keep(f *flight, msg *message.Message, next message.HandlerFunc, wrong error) ([]*message.Message, error) {
	wrong = fmt.Errorf("the stack of queue %q is on handler %q, but %w: %s", p.queue, f.handler, wrong, placementFix)
	p.warn.Do(func() {
		p.report.Log().Error("millrace: a stack is on the wrong handler, and will neither send its failed messages to a retry queue nor park them", "error", wrong)
	})
	if f.misplaced.Store(&p.queue); f.placed.Load() { // its own stack is further out
		return next(msg)
	}
	f.paced.Store(true)
	ctx := msg.Context()
	out, err := next(msg)
	switch {
	case err == nil, isKept(err):
		return out, err
	case f.returning(ctx):
		return nil, interrupted(err)
	}
	e := millrace.Event{Kind: millrace.EventHeld, Category: millrace.CategoryConfiguration, Duration: time.Second, Err: fmt.Errorf("%w; the failure: %w", wrong, err)}
	if first := f.past().First; !first.IsZero() {
		e.Duration = min(max(f.now().Sub(first), time.Second), time.Minute)
	}
	p.emit(f, e)
	p.postpone(f, f.past().Failed, e)
	return nil, nil
}

// check returns nil if the message is Config.Queue's, or else errUnsure or what is wrong.
func (p *placement) check(f *flight) error {
	if f.control != nil {
		return p.checkName(f.control.Queue())
	}
	topic := message.SubscribeTopicFromCtx(f)
	if topic == "" || p.adapted { // there is no router, or no queue
		return nil
	}
	handlers := int(p.handlers.Load())
	subscribed, expected := adoption.Built.OfQueue(p.queue)
	if subscribed >= handlers && adoption.Built.Has(topic, p.queue) {
		return nil
	}
	md, ofTopic := f.arrived.Metadata, adoption.Built.OfTopic(topic)
	exchange, known := md[millrace.MetadataExchange]
	_, copied := md["CC"]
	switch {
	case known && exchange == "" && !copied: // the default exchange routes by the queue's name
		return p.checkName(md[millrace.MetadataRoutingKey])
	case expected && ofTopic[p.queue] == 0 && (len(ofTopic) > 0 || handlers > 1):
		return fmt.Errorf("that handler's topic %q is not consumed from that queue (topology.Builder has seen %q)", topic, slices.Sorted(maps.Keys(ofTopic)))
	case handlers > 1 && expected && (len(ofTopic) > 1 || p.handlersOf(topic, f.handler) > ofTopic[p.queue]):
		return fmt.Errorf("it is also on other queues' handlers of topic %q, whose messages look alike", topic)
	case handlers > 1 || !expected && known && (exchange == p.queue || topic == p.queue) && !p.bound: // the name may be the topic's
		return errUnsure
	}
	return nil
}

func (p *placement) checkName(queue string) error {
	if slices.Contains(p.own, queue) {
		return nil
	}
	return fmt.Errorf("its message came from queue %.255q", queue)
}

// handlersOf counts those that have had a message of the topic.
func (p *placement) handlersOf(topic, handler string) (n int) {
	found, _ := p.seen.LoadOrStore(topic, new(sync.Map))
	names, _ := found.(*sync.Map)
	names.Store(handler, true)
	for range names.Range {
		n++
	}
	return n
}
