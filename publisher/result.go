package publisher

import (
	"context"
	"sync/atomic"

	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/telemetry"
)

// Result is the outcome to come of [Publisher.PublishAsync]. It arrives within
// [Buffer.MaxAge], whether or not anyone waits. It is safe for concurrent use.
type Result struct {
	done chan struct{}
	err  error // written before done is closed
	send *telemetry.Send
	link atomic.Pointer[link.Link] // for send: the last that it was given to
}

// Done is closed once the outcome is known.
func (r *Result) Done() <-chan struct{} { return r.done }

// Wait returns the outcome: nil or an [*Error]. If ctx ends first it returns
// ctx's error; the message goes on, and Wait may be called again.
func (r *Result) Wait(ctx context.Context) error {
	if !r.await(ctx) {
		return ctx.Err()
	}
	return r.err
}

// await reports whether the outcome is known by the time that ctx ends.
func (r *Result) await(ctx context.Context) bool {
	select {
	case <-r.done:
		return true
	case <-ctx.Done():
		return chans.IsClosed(r.done)
	}
}

// outcome is called once. It ends the span here, where no lock is held.
func (r *Result) outcome() error {
	<-r.done
	if r.send != nil {
		var address string
		if l := r.link.Load(); l != nil {
			address = l.Address()
		}
		r.send.End(address, r.err, failureKind(r.err))
	}
	return r.err
}
