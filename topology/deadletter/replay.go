package deadletter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	wmiddleware "github.com/ThreeDotsLabs/watermill/message/router/middleware"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/publisher"
)

// maxUnconfirmed bounds the duplicates that a crash can cause.
const maxUnconfirmed = 100

// alwaysFits is a body that no broker is set to refuse.
const alwaysFits = 1024

// ErrReturning means that a replay stopped because of [Pace.MaxReturns].
var ErrReturning = errors.New("deadletter: replayed messages keep coming back")

// Pace slows or stops a replay. Its zero value does neither.
type Pace struct {
	// Rate is the most messages a second.
	Rate float64

	// MaxReturns stops the replay once this many new dead letters have arrived.
	// They take as long to come back as their retries do, so set a Rate too.
	MaxReturns int
}

func (p Pace) check() error {
	if (p.Rate == 0 || p.Rate >= 0.001) && p.MaxReturns >= 0 {
		return nil
	}
	return fmt.Errorf("deadletter: Pace is %+v: use a Rate from 0.001 and a positive MaxReturns, or 0 for none", p)
}

// Replay sends the dead letters that f chooses back to the queue that failed, and
// to no other, with fresh attempts. Each is removed once the broker has confirmed
// its copy. Those that fail again are left for another replay.
//
// One whose queue is missing stays, as does one that is larger than the broker now
// takes. The error says so, and the rest go on.
func (q *Queue) Replay(ctx context.Context, f Filter, pace Pace) (Pass, error) {
	if err := pace.check(); err != nil {
		return Pass{}, err
	}
	return q.run(ctx, "replaying", f, func(p *pass) error {
		pub, err := publisher.New(publisher.Config{Connection: p.config.Connection, Logger: slog.New(slog.DiscardHandler)})
		if err != nil {
			return err
		}
		defer pub.Close() //nolint:errcheck // every message has had its outcome
		r := &replay{pass: p, Pace: pace, publisher: pub}
		err = p.each(r.send)
		err = errors.Join(err, r.settle(0))
		if r.obstacle != nil {
			err = errors.Join(err, fmt.Errorf("deadletter: %d were not replayed and stay in %q, the first for this reason: %w", r.stranded, q.name, r.obstacle))
		}
		return err
	})
}

type replay struct {
	*pass
	Pace
	publisher *publisher.Publisher

	sent          []sent
	nextAt, asked time.Time
	stranded      int
	obstacle      error // of the first that is stranded
	largest       int   // of the bodies that the broker has taken
}

type sent struct {
	tag  uint64
	size int
	wait func(context.Context) error
}

func (r *replay) send(l *Letter) error {
	if r.Rate > 0 {
		// Nothing stays confirmed but unacked through a wait.
		if time.Until(r.nextAt) > 10*time.Millisecond {
			if err := r.settle(0); err != nil {
				return err
			}
		}
		if !backoff.Sleep(r.ctx, time.Until(r.nextAt)) {
			return context.Cause(r.ctx)
		}
		if lagging := time.Now().Add(-10 * time.Millisecond); r.nextAt.Before(lagging) {
			r.nextAt = time.Now() // a stall earns no burst
		}
		r.nextAt = r.nextAt.Add(time.Duration(float64(time.Second) / r.Rate))
	}
	if err := r.checkReturns(); err != nil {
		return err
	}
	room := maxUnconfirmed
	// The broker closes the channel on one that is too large, and those before it would be sent twice.
	if len(l.raw.Body) > max(r.largest, alwaysFits) {
		room = 0
		if err := r.settle(0); err != nil {
			return err
		}
	}
	if l.Source == SourceLadder {
		// It has not failed anywhere, so it goes where it was bound, as it is.
		msg, _ := millrace.Marshaler{}.Unmarshal(l.raw)
		exchange, key := wire.BeforeLadder(l.raw.Exchange, l.raw.RoutingKey, l.raw.Headers)
		err := r.publisher.PublishTo(context.WithoutCancel(r.ctx), exchange, key, msg)
		r.sent = append(r.sent, sent{l.raw.DeliveryTag, len(l.raw.Body), func(context.Context) error { return err }})
		return r.settle(0)
	}
	r.sent = append(r.sent, sent{l.raw.DeliveryTag, len(l.raw.Body), r.publisher.PublishAsync(l.Queue, replayOf(l)).Wait})
	return r.settle(room)
}

// settle waits until at most n copies are unconfirmed. After a failure it goes on
// until all are settled, so that none is left both here and there.
func (r *replay) settle(n int) (first error) {
	for len(r.sent) > n {
		s := r.sent[0]
		r.sent[0], r.sent = sent{}, r.sent[1:]
		switch err := s.wait(context.Background()); { // bounded by the publisher's MaxAge
		case err == nil:
			first, r.largest = cmp.Or(first, r.remove(s.tag)), max(r.largest, s.size)
		case isTooLarge(err):
			r.stranded, r.obstacle = r.stranded+1, cmp.Or(r.obstacle, fmt.Errorf("%w: to replay it, %s", err, wire.SizeLimitFix(s.size)))
		case errors.Is(err, publisher.ErrUnroutable):
			r.stranded, r.obstacle = r.stranded+1, cmp.Or(r.obstacle, err)
		default:
			first, n = cmp.Or(first, fmt.Errorf("deadletter: the replay stopped, and the rest stay in %q: %w", r.name, err)), 0
		}
	}
	return first
}

func isTooLarge(err error) bool {
	_, is := wire.SizeLimitIn(err)
	return is
}

func (r *replay) checkReturns() error {
	if r.MaxReturns == 0 || time.Since(r.asked) < 20*time.Millisecond {
		return nil
	}
	r.asked = time.Now()
	r.watchdog.Reset(stuck)
	defer r.watchdog.Stop()
	ready, err := r.ready()
	if arrived := ready - (r.Total - r.taken); err == nil && arrived >= r.MaxReturns {
		return fmt.Errorf("%w: %d new dead letters since the replay began: fix the cause first", ErrReturning, arrived)
	}
	return err
}

// replayOf returns the message without its failure, and with its first route.
func replayOf(l *Letter) *message.Message {
	msg, _ := millrace.Marshaler{}.Unmarshal(l.raw) // never fails; a Match may have changed l.Message
	md := msg.Metadata
	delivery.Adopt(md, l.Queue)
	for key := range md {
		switch key {
		case wire.HeaderHandlers, millrace.HeaderOriginalExpiration, millrace.HeaderOriginalUserID, millrace.HeaderOriginalCC:
		case wire.HeaderDeadline, // or the request would be dropped as expired
			wmiddleware.ReasonForPoisonedKey, wmiddleware.PoisonedTopicKey, wmiddleware.PoisonedHandlerKey, wmiddleware.PoisonedSubscriberKey:
			delete(md, key)
		default:
			if wire.IsHistory(key) {
				delete(md, key)
			}
		}
	}
	md[millrace.HeaderWorkQueue], md[millrace.HeaderReplayCount] = l.Queue, strconv.Itoa(l.Replays+1)
	if l.Exchange != "" || l.RoutingKey != "" {
		md[millrace.HeaderOriginalExchange], md[millrace.HeaderOriginalRoutingKey] = l.Exchange, l.RoutingKey
	}
	return msg
}
