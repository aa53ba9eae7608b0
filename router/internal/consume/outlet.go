package consume

import (
	"bytes"
	"context"
	"sync"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/router/internal/machine"
)

// outlet brings messages to the application: by calling it, or through a Go
// channel. Runs wait until one of the two has been chosen.
type outlet struct {
	scope     *scope
	values    context.Context // never ends
	cloneBody bool

	choose sync.Once
	chosen chan struct{}
	handle func(*message.Message) (acked bool) // nil for the channel
	ctx    context.Context                     // of the messages for handle

	out *chans.Outlet[*message.Message] // is closed once the scope has been aborted
}

func (o *outlet) useChannel() <-chan *message.Message {
	o.choose.Do(func() { close(o.chosen) })
	return o.out.C()
}

func (o *outlet) useCalls(ctx context.Context, handle func(*message.Message) bool) {
	o.choose.Do(func() {
		o.ctx, o.handle = ctx, handle
		close(o.chosen)
	})
}

// calls reports whether workers call the application themselves.
func (o *outlet) calls() bool { return chans.IsClosed(o.chosen) && o.handle != nil }

// deliver returns when the run has ended.
func (o *outlet) deliver(r *run, scratch *delivery.Scratch) machine.Outcome {
	if r.park != nil {
		r.prepare(o.values)
		if r.started.Store(true); r.channel.queue.park(r.msg, r.park) != nil {
			return machine.Nacked
		}
		return r.acked()
	}
	giveUp := o.scope.stopping.Done()
	if r.delivery.AckedAhead {
		giveUp = o.scope.aborted.Done() // it will not come again
	}
	if !chans.IsClosed(o.chosen) {
		select {
		case <-o.chosen:
		case <-giveUp:
			return machine.Returned
		}
	}
	if o.handle == nil {
		return o.send(r, giveUp)
	}
	r.scratch = scratch
	r.prepare(r.handlerContext(o.ctx))
	switch r.started.Store(true); {
	case o.scope.aborted.Err() != nil, r.place != nil && r.channel.ctx.Err() != nil:
		return machine.Returned
	case o.handle(r.msg):
		return r.acked()
	default:
		return r.nacked()
	}
}

func (o *outlet) send(r *run, giveUp <-chan struct{}) machine.Outcome {
	ctx, cancel := context.WithCancel(o.values)
	defer cancel()
	if r.place != nil {
		defer context.AfterFunc(r.channel.ctx, cancel)()
	}
	if r.prepare(ctx); o.cloneBody { // so that Original's stays as it arrived
		r.msg.Payload = bytes.Clone(r.msg.Payload)
	}
	r.started.Store(true)
	if !o.out.Offer(r.msg, giveUp, nil) {
		return machine.Returned
	}
	select {
	case <-r.msg.Acked():
		return r.acked()
	case <-r.msg.Nacked():
		return r.nacked()
	case <-o.scope.aborted.Done():
		return r.cutShort()
	}
}
