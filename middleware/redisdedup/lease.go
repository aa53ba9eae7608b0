package redisdedup

import (
	"context"

	"github.com/redis/go-redis/v9"

	"github.com/millrace-go/millrace/internal/backoff"
)

var (
	renewScript = redis.NewScript(`
		if redis.call('HGET', KEYS[1], 'owner') ~= ARGV[1] then return 0 end
		return redis.call('PEXPIRE', KEYS[1], ARGV[2])`)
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

func (l *lease) keep() {
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	l.end = func() { stop(); <-stopped }
	go func() {
		defer close(stopped)
		for backoff.Sleep(ctx, l.Lease/3) {
			// After a failure the next renewal may still be in time.
			if kept, err := renewScript.Run(ctx, l.Client, l.key, l.owner, l.Lease.Milliseconds()).Bool(); err == nil && !kept {
				l.Logger.Warn("millrace: a dedup lease was lost, so another copy of the message may be running", "key", l.key[0])
				return
			}
		}
	}()
}

func (l *lease) Commit(ctx context.Context, result []byte) error {
	l.end()
	args := []any{l.TTL.Milliseconds()}
	if result != nil {
		args = append(args, result)
	}
	return commitScript.Run(ctx, l.Client, l.key, args...).Err()
}

func (l *lease) Release(ctx context.Context) error {
	l.end()
	return releaseScript.Run(ctx, l.Client, l.key, l.owner).Err()
}
