package redisdedup

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/middleware/internal/outage"
)

var (
	releaseScript = redis.NewScript(`
		if redis.call('HGET', KEYS[1], 'owner') ~= ARGV[1] then return 0 end
		return redis.call('DEL', KEYS[1])`)
	// The work is done even if the lease was lost, so this asks for no owner. The
	// first result stays.
	commitScript = redis.NewScript(`
		if redis.call('HSETNX', KEYS[1], 'done', 1) == 1 and ARGV[2] then redis.call('HSET', KEYS[1], 'result', ARGV[2]) end
		redis.call('HDEL', KEYS[1], 'owner')
		return redis.call('PEXPIRE', KEYS[1], ARGV[1])`)
)

// lease is one claim. Its goroutine renews it until Commit or Release.
type lease struct {
	*Config
	key   []string
	owner string
	end   func()
}

var _ outage.Leased = (*lease)(nil)

// claim also renews the lease, and takes it again if Redis has lost it.
func (l *lease) claim(ctx context.Context) (state string, _ error) {
	return claimScript.Run(ctx, l.Client, l.key, l.owner, l.Lease.Milliseconds()).Text()
}

func (l *lease) keep() {
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	l.end = func() { stop(); <-stopped }
	go func() {
		defer close(stopped)
		for wait := l.Lease / 3; backoff.Sleep(ctx, wait); {
			switch state, err := l.claim(ctx); {
			case err != nil: // the next turn might be too late
				wait = min(l.Lease/3, backoff.Pause)
			case state == "claimed":
				wait = l.Lease / 3
			default:
				l.Logger.Warn("millrace: a dedup lease was lost, so another copy of the message may be running", "key", l.key[0])
				return
			}
		}
	}()
}

func (l *lease) CommitWithin() time.Duration { return l.Lease }

func (l *lease) Commit(ctx context.Context, result []byte) error {
	args := []any{l.TTL.Milliseconds()}
	if result != nil {
		args = append(args, result)
	}
	return l.finish(ctx, commitScript, args...)
}

func (l *lease) Release(ctx context.Context) error { return l.finish(ctx, releaseScript, l.owner) }

// finish keeps trying for as long as a lease lasts, unless ctx ends or the client is closed.
func (l *lease) finish(ctx context.Context, script *redis.Script, args ...any) error {
	l.end()
	for began, tries := time.Now(), 1; ; tries++ {
		err := script.Run(ctx, l.Client, l.key, args...).Err()
		if err == nil {
			return nil
		}
		if errors.Is(err, redis.ErrClosed) || time.Since(began) >= l.Lease ||
			!backoff.Sleep(ctx, backoff.Exponential(tries, 10*time.Millisecond, backoff.Pause)) {
			return fmt.Errorf("redisdedup: given up after %v: %w", time.Since(began).Round(time.Millisecond), err)
		}
	}
}
