package middleware

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

const maxJitter = 10

var (
	errDefaultMarshaler = errors.New("watermill-amqp's subscriber does not use Millrace's marshaler, " +
		"so a retried message would loop for ever: set cfg.Marshaler = millrace.Marshaler{}")
	errNoTTLQueues = errors.New("the message did not come from RabbitMQ through millrace.Marshaler, " +
		"so no retry queue leads back: use that marshaler, or set Queue.Retry.Layout to RetryInPlace")
	errClosing      = errors.New("not started: the subscriber is closing, and may just have taken back an earlier message")
	errCannotReject = errors.New("the layout RetryByReject needs Millrace's subscriber: use RetryByCopy")
)

// Retry sends a failed message to the retry queue for its attempt, from which
// the broker returns it after the delay. It needs Config.Queue and Publisher,
// and reads RetryIf, RetryDelay, Jitter and Limits.
//
// With [topology.RetryInPlace] there is no retry queue: the message waits in the
// process, unacked, and then passes Millrace's middlewares again. That keeps the
// order of a subscriber that hands out one message at a time, on any Pub/Sub. It is
// also what happens on another Pub/Sub than RabbitMQ, whatever the layout.
//
// It acks once the broker has confirmed the copy. A permanent error passes
// through, and so does the last attempt's, as a [millrace.PermanentError]; so
// it goes inside [DeadLetter]. It leaves the context's deadline alone.
func Retry(c Config) (message.HandlerMiddleware, error) {
	if err := c.checkSending(); err != nil {
		return nil, err
	}
	r := newRetrier(c)
	// What a classic queue dead-letters is lost if the retry queue is missing or down.
	r.rejects = rejectsRetry(c.Queue) && c.Queue.Type == topology.Quorum
	_, r.adapted = c.Publisher.(adapter)
	for _, level := range c.Queue.Levels() {
		r.ways[level.Name] = newWays(c, level)
	}
	if !(c.Jitter >= 0 && c.Jitter <= maxJitter) {
		return nil, fmt.Errorf("middleware: Jitter is %v: use a part of the delay, such as 0.5, up to %d", c.Jitter, maxJitter)
	}
	if r.unackedFor = cmp.Or(c.Queue.ConsumerTimeout, wire.ConsumerTimeout); r.policy.Layout == topology.RetryInPlace {
		if err := r.checkInPlace(c); err != nil {
			return nil, err
		}
	} else if (c.Jitter > 0 || c.RetryDelay != nil) && r.ways[r.queue].ladder == nil && !r.adapted {
		return nil, errors.New("middleware: Jitter and RetryDelay need a delay ladder: set Config.Publisher to a *publisher.Publisher")
	}
	return placed(c, r.base, r.handle), nil
}

func newRetrier(c Config) *retrier {
	return &retrier{
		base: c.base(), policy: c.Queue.WithDefaults().Retry,
		retryIf: c.RetryIf, classifier: c.Park.Classify, delayFunc: c.RetryDelay, jitter: c.Jitter, ways: map[string]*ways{},
	}
}

type retrier struct {
	*base
	policy     topology.Retry
	classifier func(error) millrace.Category
	retryIf    func(error, int) bool
	delayFunc  func(int, error) time.Duration
	jitter     float64
	ways       map[string]*ways // by work queue
	adapted    bool
	rejects    bool
	unackedFor time.Duration // the broker's consumer timeout

	warn, warnOfWait, warnOfDoubt sync.Once
}

func (r *retrier) handle(f *flight, msg *message.Message, next message.HandlerFunc) ([]*message.Message, error) {
	f.paced.Store(true)
	ctx := msg.Context()
	f.inPlace.holds.Store(r.holds(f))
	if f.inPlace.holds.Load() && errors.Is(f.Err(), context.Canceled) {
		return nil, interrupted(errClosing)
	}
	if f.control == nil && usesDefaultMarshaler(ctx, msg) && !r.inPlace(f) {
		r.warn.Do(func() {
			r.report.Log().Error("millrace: failed messages will be parked, not retried", "queue", r.queue, "error", errDefaultMarshaler)
		})
	}
	if pending := f.past().Pending; pending != "" && !r.inPlace(f) {
		if delay, err := time.ParseDuration(pending); err == nil && delay >= 0 && delay <= topology.MaxDelay {
			queue, _ := r.ways[r.workQueue(f)].after(delay)
			if _, err := queue.divert(f, f.original()); !isTooLarge(err) {
				return nil, err
			}
		}
	}

	attempts := r.attemptsOf(msg, r.policy.Attempts)
	out, err := next(msg)
	switch {
	case err == nil:
		return out, nil
	case isKept(err):
		return nil, err
	case f.returning(ctx):
		return nil, interrupted(err)
	case isExcused(err):
		return nil, r.retry(f, err, 0)
	case r.awaitsHandler(f, err, attempts), f.membership() != nil && f.membership().Shared:
		return nil, r.retry(f, err, 1)
	case millrace.IsPermanent(err):
	case f.attempt() >= attempts:
		err = &millrace.PermanentError{Reason: millrace.ReasonExhausted, Err: err}
	case !r.worthRetrying(err, f.attempt()):
		err = millrace.Permanent(err)
	default:
		return nil, r.retry(f, err, 1)
	}
	if !f.blocks(err) {
		return nil, err
	}
	r.block(f, millrace.Event{Duration: r.delayOr(blockedDelay(r.policy), err, f.attempt()), Category: classify(r.base, r.classifier, err), Err: err})
	return nil, nil
}

func (r *retrier) inPlace(f *flight) bool {
	return f.inPlace.holds.Load() || f.order().Kept || r.ways[r.workQueue(f)] == nil
}

// awaitsHandler reports whether a message that no handler here wants is to come again, for
// a replica that has one. In place, another subscriber would only hold up all behind it.
func (r *retrier) awaitsHandler(f *flight, err error, attempts int) bool {
	return delivery.IsUnmatched(err) && f.attempt() < attempts && (f.control != nil || !r.inPlace(f))
}

func (r *retrier) worthRetrying(err error, attempt int) bool {
	worth := true
	if r.retryIf != nil {
		r.report.Hook("RetryIf", func() { worth = r.retryIf(err, attempt) })
	}
	return worth
}

// retry spends 1 attempt, or 0.
func (r *retrier) retry(f *flight, cause error, spent int) error {
	past := f.past()
	delay := r.delayAfter(cause, past.Failed+1)
	if f.inPlace.holds.Load() && !r.adapted && delay >= r.unackedFor {
		r.warnOfWait.Do(func() {
			r.report.Log().Warn("millrace: a retry in place is to wait for longer than the broker's consumer timeout, so its message will come again with all its attempts: "+
				"shorten the delay, or use RetryByCopy or a router.Order", "queue", r.queue, "delay", delay, "assumed_limit", r.unackedFor)
		})
	}
	if r.inPlace(f) {
		r.postpone(f, past.Failed+spent, millrace.Event{Duration: delay, Category: classify(r.base, r.classifier, cause), Err: cause})
		return nil
	}
	switch obstacle := r.obstacle(f, delay); {
	case obstacle == nil:
	case spent == 0 && errors.Is(obstacle, errDefaultMarshaler):
		delay = 0 // it can read a copy, but not what a quorum queue makes of a nack
	case spent == 0:
		return kept(cause)
	default:
		return millrace.Permanent(millrace.Categorize(fmt.Errorf("not retried: %w; the failure: %w", obstacle, cause), millrace.CategoryConfiguration))
	}
	ways, began := r.ways[r.workQueue(f)], time.Now()
	asked := delay
	queue, delay := ways.after(delay)
	switch extra := r.isExtra(cause, past.Failed+1); {
	case f.retries().Avoids(queue.name):
		queue = ways.around(queue, delay)
	case extra && queue.delay > 0:
		queue = ways.around(ways.longest(), delay)
	case extra && delay == 0:
		f.sleep(f, min(asked, maxWaitHere))
	}
	if spent == 0 && delay < topology.DelayUnit || spent == 0 && delay < backoff.Pause && !isSnooze(cause) {
		f.rest(f)
	}

	// A reject changes no header, so it serves only when there is nothing to record.
	if r.rejects && queue.delay == 0 && delay == r.policy.Delay(1) && spent == 1 && past.Handlers == "" && f.control.Reject() {
		f.diverted.Store(true)
	} else if _, err := queue.divert(f, queue.copyFor(f, past.Failed+spent)); isTooLarge(err) {
		return r.retryUncopied(f, past.Failed+spent, millrace.Event{Duration: delay, Category: classify(r.base, r.classifier, cause), Err: cause}, err)
	} else if err != nil {
		return err
	}
	if queue.delay == 0 && delay > 0 {
		f.retries().Sent(queue.name, f.uuid, delay, began, time.Now())
	}
	r.emit(f, millrace.Event{Kind: millrace.EventRetried, Attempt: past.Failed + 1, Category: classify(r.base, r.classifier, cause), Duration: delay, Err: cause})
	return nil
}

// obstacle says why a retry would not come back, if so.
func (r *retrier) obstacle(f *flight, delay time.Duration) error {
	switch {
	case f.control != nil:
		return nil
	case r.policy.Layout == topology.RetryByReject:
		return errCannotReject
	case usesDefaultMarshaler(f, f.arrived):
		return errDefaultMarshaler
	case delay > 0 && fromOtherSource(f, f.arrived):
		return errNoTTLQueues
	}
	return nil
}

// holds reports whether the outermost middleware is to keep the message through its retries:
// as configured, or because a copy might reach another handler.
func (r *retrier) holds(f *flight) bool {
	switch subscriber := message.SubscriberNameFromCtx; {
	case f.control != nil || r.policy.Layout == topology.RetryInPlace:
		return r.policy.Layout == topology.RetryInPlace && !f.order().Kept
	case r.adapted: // a topic may fan out
		return !fromOurMarshaler(f.arrived) || subscriber(f) != "" && subscriber(f) != watermillAMQP
	case fromOtherPubSub(f, f.arrived):
		return true
	case f.unsure.Load() && fromOurMarshaler(f.arrived):
		r.warnOfDoubt.Do(func() {
			r.report.Log().Warn("millrace: failed messages will be retried in place, since a retry queue might lead to another handler: "+
				"give the queue to topology.Builder, and "+placementFix, "queue", r.queue, "handler", f.handler)
		})
		return true
	}
	return false
}

func rejectsRetry(q topology.Queue) bool { return q.Retry.Layout == topology.RetryByReject }
