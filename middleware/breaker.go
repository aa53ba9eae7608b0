package middleware

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/sony/gobreaker/v2"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/delivery"
)

var errNotCounted = errors.New("says nothing about the dependency")

// BreakerConfig says when a handler's dependency is taken to be down.
type BreakerConfig struct {
	// Threshold is how many failures in a row open the breaker. Default: 5.
	Threshold int

	// Window is how long a failure counts towards that. Default: 5 minutes.
	Window time.Duration

	// Recovery is how long the breaker stays open before it tries one message.
	// Default: 10 s.
	Recovery time.Duration

	// Counts says whether an error is a sign of an outage. Default: all but
	// permanent errors and those of the categories data and business.
	Counts func(error) bool
}

// Breaker stops taking messages while the handler keeps failing, so that an
// outage leaves the backlog in the broker. It reads Config.Breaker, where nil
// means the defaults.
//
// A counted failure spends no attempt unless the breaker stays closed, and the
// last attempt only if another message has succeeded since this one last failed.
//
// Where messages are kept in order, one may fail with no other able to pass it. If
// that lasts for the Window, it is parked, so that the next can show whether there
// is an outage. Until one succeeds, each further one gets twice as long.
//
// It acks nothing and leaves the context alone. It goes inside [Retry] and
// [Dedup], and outside [Timeout].
func Breaker(c Config) (message.HandlerMiddleware, error) {
	b := &breaker{base: c.base(), attempts: c.Queue.WithDefaults().Retry.Attempts}
	if c.Breaker != nil {
		b.BreakerConfig = *c.Breaker
	}
	if err := cmp.Or(checkCount("Breaker.Threshold", b.Threshold),
		checkDuration("Breaker.Window", b.Window), checkDuration("Breaker.Recovery", b.Recovery)); err != nil {
		return nil, err
	}
	b.Threshold, b.Window, b.Recovery = cmp.Or(b.Threshold, 5), cmp.Or(b.Window, 5*time.Minute), cmp.Or(b.Recovery, 10*time.Second)
	// gobreaker keeps the states. The times are kept here, because it reads only
	// the real clock, and dates a call by its start, so that it would ignore every
	// one that takes longer than the window.
	b.circuit = gobreaker.NewTwoStepCircuitBreaker[struct{}](gobreaker.Settings{
		Timeout:     time.Nanosecond,
		ReadyToTrip: b.readyToTrip,
		IsExcluded:  func(err error) bool { return err == errNotCounted }, //nolint:errorlint // passed unwrapped
		OnStateChange: func(_ string, _, to gobreaker.State) {
			b.state, b.changes = to, append(b.changes, to)
		},
	})
	return b.forOwnQueue(b.handle), nil
}

type breaker struct {
	*base
	BreakerConfig
	attempts int

	// The circuit is called only under mu, and not at all while it is to stay open.
	mu          sync.Mutex
	circuit     *gobreaker.TwoStepCircuitBreaker[struct{}]
	state       gobreaker.State
	changes     []gobreaker.State // not yet acted on
	now         time.Time         // of the present update
	failures    []time.Time       // the latest in a row
	reopens     time.Time
	lastSuccess time.Time // when the latest attempt that succeeded began

	failingSince time.Time // zero unless the last outcome was a failure
	givenUp      int       // messages since then that held up all others for too long
}

func (b *breaker) readyToTrip(n gobreaker.Counts) bool {
	b.failures = append(b.failures, b.now)
	b.failures = b.failures[max(len(b.failures)-min(int(n.ConsecutiveFailures), b.Threshold), 0):]
	return len(b.failures) == b.Threshold && b.now.Sub(b.failures[0]) < b.Window
}

func (b *breaker) handle(f *flight, msg *message.Message, next message.HandlerFunc) ([]*message.Message, error) {
	attempts := b.attemptsOf(msg, b.attempts)
	done, err := b.admit(msg.Context(), f)
	if err != nil {
		return nil, err
	}
	var outage, stuck bool
	sign, began := errNotCounted, f.now()
	finish := sync.OnceFunc(func() {
		b.update(f, sign, func() {
			if m := f.membership(); m != nil && isFailure(sign) && m.Counted.Swap(true) {
				sign = errNotCounted // a batch fails once
			}
			b.record(done, began, sign)
			outage = b.state != gobreaker.StateClosed || b.unproven(f.past(), attempts)
			stuck = outage && isFailure(sign) && b.givesUp(f)
		})
	})
	defer finish() // a probe that panics must not keep its place

	out, err := next(msg)
	counted := err != nil && !isKept(err) && !isExcused(err) && !errors.Is(f.Err(), context.Canceled) && b.counts(err)
	if counted || err == nil && !f.diverted.Load() {
		sign = err
	}
	finish()
	switch {
	case !counted || !outage || millrace.IsPermanent(err):
		return out, err
	case stuck:
		return nil, &millrace.PermanentError{Reason: millrace.ReasonExhausted, Err: err}
	default:
		return nil, delivery.ExcusedError{Err: err}
	}
}

// givesUp reports whether a message that has just failed has held up all others for
// too long. The lock is held.
func (b *breaker) givesUp(f *flight) bool {
	first, order := f.past().First, f.order()
	if !order.Sole && !f.inPlace.holds.Load() || order.Block || first.IsZero() || min(b.now.Sub(first), b.now.Sub(b.failingSince))>>b.givenUp < b.Window {
		return false
	}
	b.givenUp++
	return true
}

func isFailure(sign error) bool { return sign != nil && !errors.Is(sign, errNotCounted) }

// record counts an outcome. The lock is held.
func (b *breaker) record(done func(error), began time.Time, sign error) {
	if b.state != gobreaker.StateOpen { // else it began before the breaker opened
		done(sign)
	}
	if sign == nil && began.After(b.lastSuccess) {
		b.lastSuccess = began
	}
	if sign == nil {
		b.failingSince, b.givenUp = time.Time{}, 0
	} else if isFailure(sign) && b.failingSince.IsZero() {
		b.failingSince = b.now
	}
}

// unproven reports whether this is a message's last attempt, and nothing shows
// that the dependency has worked since the one before. The lock is held.
func (b *breaker) unproven(past delivery.History, attempts int) bool {
	failedBy := past.Last.Add(time.Millisecond) // the header is rounded down
	return past.Failed+1 >= attempts && (past.Last.IsZero() || b.lastSuccess.Before(failedBy))
}

// admit gives the message back to Millrace's subscriber, whose intake is
// suspended. Any other subscriber is paused by making it wait, and so is a message
// that is retried in place, which would lose its history.
func (b *breaker) admit(ctx context.Context, f *flight) (done func(error), err error) {
	for {
		var wait time.Duration
		b.update(f, nil, func() {
			if wait = b.reopens.Sub(b.now); wait <= 0 {
				done, err = b.circuit.Allow()
			} else if err = gobreaker.ErrOpenState; f.control != nil {
				f.control.Suspend(wait) // it may be another subscription than the one that tripped
			}
		})
		if err == nil {
			return done, nil
		}
		if f.makesWay() || !f.sleep(ctx, max(wait, backoff.Pause)) {
			return nil, interrupted(fmt.Errorf("not started: %w", err))
		}
	}
}

// update runs change under the lock and acts on the new states: on the intake
// at once, so that it ends in the latest, and on the events afterwards.
func (b *breaker) update(f *flight, cause error, change func()) {
	var events []millrace.Event
	b.mu.Lock()
	b.now = f.now()
	change()
	for _, state := range b.changes {
		switch state {
		case gobreaker.StateOpen:
			b.reopens = b.now.Add(b.Recovery)
			events = append(events, millrace.Event{Kind: millrace.EventBreakerOpened, Duration: b.Recovery, Err: cause})
			if f.control != nil {
				f.control.Suspend(b.Recovery)
			}
		case gobreaker.StateHalfOpen:
			events = append(events, millrace.Event{Kind: millrace.EventBreakerHalfOpened})
		case gobreaker.StateClosed:
			events = append(events, millrace.Event{Kind: millrace.EventBreakerClosed})
		}
	}
	b.changes = nil
	if f.control != nil && b.state == gobreaker.StateClosed {
		f.control.Restore()
	}
	b.mu.Unlock()
	for _, e := range events {
		b.emit(f, e)
	}
}

func (b *breaker) counts(err error) (counts bool) {
	if b.Counts != nil {
		b.report.Hook("Breaker.Counts", func() { counts = b.Counts(err) })
		return counts
	}
	category := millrace.CategoryOf(err)
	return !millrace.IsPermanent(err) && category != millrace.CategoryData && category != millrace.CategoryBusiness
}
