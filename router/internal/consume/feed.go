package consume

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
)

// feed is one queue's messages, from a consumer for each priority level on each shard.
type feed struct {
	topic  string
	levels []*consumer
	pool   *pool
	begun  atomic.Bool

	// For Open and Begin.
	started      chan start // has room for all
	stages       map[*consumer]int
	shards, late int

	out     chan *message.Message
	running atomic.Int32 // levels that are not done
	done    chan struct{}
}

// shardGrace is how long a start-up waits for other shards once one is ready.
const shardGrace = time.Second

func (f *feed) Begin(ctx context.Context) error {
	for _, c := range f.levels {
		close(c.begin)
	}
	defer f.begun.Store(true)
	return f.step(ctx, 2)
}

// step waits until some shard's consumers have all reached a stage, and briefly
// for the rest, so that a refusal is noticed. That ends them all.
func (f *feed) step(ctx context.Context, stage int) error {
	defer context.AfterFunc(ctx, f.Stop)()
	var grace <-chan time.Time
	for {
		behind := map[string]bool{}
		for _, c := range f.levels {
			if f.stages[c] < stage {
				behind[c.report.Shard] = true
			}
		}
		if len(behind) == 0 || stage == 2 && len(behind) == f.late {
			return nil
		} else if len(behind) < f.shards && grace == nil {
			grace = time.After(shardGrace)
		}
		select {
		case <-grace:
			f.late = len(behind)
			return nil
		case s := <-f.started:
			if f.stages[s.consumer]++; s.err != nil {
				f.Abort()
				<-f.done
				if shard := s.consumer.report.Shard; shard != "" {
					return fmt.Errorf("shard %q: %w", shard, s.err)
				}
				return s.err
			}
		}
	}
}

// start says that a consumer has reached its next stage, or cannot.
type start struct {
	consumer *consumer
	err      error
}

func (f *feed) Messages() <-chan *message.Message { return f.out }

func (f *feed) Stop() {
	for _, c := range f.levels {
		c.stop()
	}
}

func (f *feed) Abort() {
	f.Stop()
	for _, c := range f.levels {
		c.abort()
	}
}

func (f *feed) Done() <-chan struct{} { return f.done }

func (f *feed) levelDone() {
	if f.running.Add(-1) == 0 {
		close(f.out)
		close(f.done)
	}
}
