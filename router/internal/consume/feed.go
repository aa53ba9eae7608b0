package consume

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
)

// Feed is one queue's messages, from a consumer for each of its priority levels.
type Feed struct {
	topic   string
	levels  []*consumer
	pool    *pool
	out     chan *message.Message
	running atomic.Int32 // levels that are not done
	done    chan struct{}
}

// Begin starts the intake, and returns once the broker has the consumers or ctx
// has ended. It is called once.
func (f *Feed) Begin(ctx context.Context) error {
	return f.step(ctx, func(c *consumer) { close(c.begin) })
}

// step lets each level in turn reach its next stage. If one cannot, all end.
func (f *Feed) step(ctx context.Context, prompt func(*consumer)) error {
	defer context.AfterFunc(ctx, f.Stop)()
	for _, c := range f.levels {
		prompt(c)
		if err := <-c.started; err != nil {
			f.abort()
			<-f.done
			return err
		}
	}
	return nil
}

// Messages is closed when the feed is done.
func (f *Feed) Messages() <-chan *message.Message { return f.out }

// Stop ends the intake. The feed is done once its handlers are.
func (f *Feed) Stop() {
	for _, c := range f.levels {
		c.stop()
	}
}

// abort also cancels the handlers' contexts, and waits for them no longer.
func (f *Feed) abort() {
	f.Stop()
	for _, c := range f.levels {
		c.abort()
	}
}

// DrainWhen stops the feed when ctx ends, and aborts it after the timeout. It
// returns when the feed is done.
func (f *Feed) DrainWhen(ctx context.Context, timeout time.Duration) {
	select {
	case <-f.done:
		return
	case <-ctx.Done():
	}
	f.Stop()
	defer time.AfterFunc(timeout, f.abort).Stop()
	<-f.done
}

func (f *Feed) levelDone() {
	if f.running.Add(-1) == 0 {
		close(f.out)
		close(f.done)
	}
}

func (f *Feed) finished() bool {
	select {
	case <-f.done:
		return true
	default:
		return false
	}
}
