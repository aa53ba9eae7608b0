package middleware

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/wire"
)

// This file is for a message that was queued before the broker's size limit was lowered. It
// can be delivered, but no copy of it can be published.

// sizeLimitLasts is how long the limit is not tried again: each refusal closes the publisher's channel.
const sizeLimitLasts = 30 * time.Second

// tooLargeError is the broker's refusal of a copy for its size.
type tooLargeError struct {
	limit int
	at    time.Time
}

func (e *tooLargeError) Error() string {
	return fmt.Sprintf("the message is larger than the broker's max_message_size of %d bytes, so it cannot be copied", e.limit)
}

func isTooLarge(err error) bool {
	_, is := errtype.As[*tooLargeError](err)
	return is
}

// offerIfSmall is offer, with a [*tooLargeError] for a message that is too large.
func (d *destination) offerIfSmall(ctx context.Context, msg *message.Message) error {
	if known := d.sizeLimit.Load(); known != nil && len(msg.Payload) > known.limit && time.Since(known.at) < sizeLimitLasts {
		return known
	}
	err := d.offer(ctx, msg)
	if limit, ok := wire.SizeLimitIn(err); ok {
		known := &tooLargeError{limit, time.Now()}
		d.sizeLimit.Store(known)
		return known
	}
	return err
}

// retryUncopied has the message wait here, unacked. If the broker might take it back first, which
// would give it all its attempts again, it returns an error for parking it now.
func (r *retrier) retryUncopied(f *flight, failed int, e millrace.Event, refusal error) error {
	past := f.past()
	if waited := f.now().Sub(cmp.Or(past.First, f.now())); failed > past.Failed && waited+e.Duration > r.unackedFor/3 {
		return &millrace.PermanentError{Reason: millrace.ReasonExhausted, Err: fmt.Errorf("%w; not retried after %v: %w", e.Err, e.Duration, refusal)}
	}
	f.inPlace.uncopied.Store(true)
	r.postpone(f, failed, e)
	return nil
}

// parkUncopied has the broker move the message, where a reject is known to lead to the dead-letter
// queue. Otherwise it keeps the message until the limit is raised. It reports whether it was rejected.
func (p *parker) parkUncopied(f *flight, msg *message.Message, refusal error) (rejected bool, _ error) {
	ctx, cancel := f.sendContext()
	defer cancel()
	for failures := 0; !p.reject(ctx, f); failures++ {
		if failures == 0 {
			defer p.holdUncopied(f, msg, refusal)()
		}
		if !f.sleep(ctx, backoff.Exponential(failures+1, time.Second, sizeLimitLasts)) {
			return false, interrupted(refusal)
		}
		if p.offerIfSmall(ctx, msg) == nil {
			return false, nil
		}
	}
	return true, nil
}

func (p *parker) reject(ctx context.Context, f *flight) bool {
	if f.control == nil || !f.control.RejectParks() {
		return false
	}
	// Nothing confirms a reject, so the way that it takes is checked first.
	if repair, can := p.publisher.(declarer); can {
		ctx, cancel := context.WithTimeout(ctx, sendTimeout)
		defer cancel()
		if repair.Declare(ctx, p.layout) != nil {
			return false
		}
	}
	return f.control.Reject()
}

// holdUncopied lets other messages pass, as parking would have, and names the hazard until over is called.
func (p *parker) holdUncopied(f *flight, msg *message.Message, refusal error) (over func()) {
	hazard := millrace.Hazard{
		Kind: millrace.HazardLimit, Severity: millrace.SeverityCritical, Queue: p.workQueue(f), Shard: f.shard,
		Text: fmt.Sprintf("message %.255q is kept unacked, since a reject is not known to take it to %q: %v", f.uuid, p.name, refusal),
		Fix:  wire.SizeLimitFix(len(msg.Payload)),
	}
	p.emit(f, millrace.Event{Kind: millrace.EventHeld, Category: millrace.CategoryConfiguration, Err: hazard})
	if f.control != nil {
		f.control.Hold()
		return f.control.Warn(hazard)
	}
	var hazards report.Hazards
	hazards.Set(p.report, "", hazard)
	return func() { hazards.Set(p.report, "") }
}
