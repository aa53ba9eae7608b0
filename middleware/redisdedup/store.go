// Package redisdedup is a dedup store that replicas share, in Redis: a single
// server, Sentinel or Cluster.
//
//	store, err := redisdedup.New(redisdedup.Config{Client: client})
//	consumer.Dedup = &middleware.DedupConfig{Store: store}
//
// It makes duplicates rare, not impossible: a crash between a handler's work and
// the commit repeats that work. Package inbox closes that gap for PostgreSQL.
package redisdedup

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/middleware"
)

// A key is a hash with the field owner while it is claimed, done once it is
// committed, and perhaps result. Each script touches one key, as Cluster needs,
// and is harmless if the client sends it twice.
var (
	claimScript = redis.NewScript(`
		local state = redis.call('HMGET', KEYS[1], 'done', 'owner')
		if state[1] then return 'done' end
		if state[2] and state[2] ~= ARGV[1] then return 'taken' end
		redis.call('HSET', KEYS[1], 'owner', ARGV[1])
		redis.call('PEXPIRE', KEYS[1], ARGV[2])
		return 'claimed'`)
)

// Config sets up a [Store]. Only Client is required.
type Config struct {
	// Client is the caller's to close. Set its ContextTimeoutEnabled, or a Redis
	// that is silent holds each call for the client's own timeouts and retries.
	Client redis.UniversalClient

	// Prefix starts every key. Services that share a Redis, and have handlers of
	// the same name, each need their own. Default: "millrace:dedup:".
	Prefix string

	// TTL is how long a handled message is remembered. Default: 24 hours.
	TTL time.Duration

	// Lease is how long a claim outlives a worker that has died. A live one renews
	// it three times as often. While Redis fails, a success is offered to it for this
	// long, and its message waits unacked. Default: 15 s.
	Lease time.Duration

	// PassWhenDown lets messages through unchecked while Redis fails. Default: they
	// wait, and spend no attempts.
	PassWhenDown bool

	// Logger receives warnings. Default: slog's default logger.
	Logger *slog.Logger
}

// Store is a [middleware.DedupStore]. It keeps RPC replies too.
type Store struct {
	config  Config
	passing atomic.Bool
	probing atomic.Bool // while passing, by the one claim that waits for Redis
}

var _ middleware.DedupStore = (*Store)(nil)

// New checks the config. It does not connect.
func New(config Config) (*Store, error) {
	config.Prefix, config.Logger = cmp.Or(config.Prefix, "millrace:dedup:"), cmp.Or(config.Logger, slog.Default())
	config.TTL, config.Lease = cmp.Or(config.TTL, 24*time.Hour), cmp.Or(config.Lease, 15*time.Second)
	switch {
	case config.Client == nil:
		return nil, errors.New("redisdedup: Config.Client is nil: set it to one from redis.NewUniversalClient")
	case config.TTL < time.Millisecond:
		return nil, fmt.Errorf("redisdedup: Config.TTL is %v: use a duration such as time.Hour, or 0 for the default", config.TTL)
	case config.Lease < 100*time.Millisecond:
		return nil, fmt.Errorf("redisdedup: Config.Lease is %v: use 100ms or more, or 0 for the default", config.Lease)
	}
	return &Store{config: config}, nil
}

// Claim takes a lease on key, which is renewed until the claim ends.
func (s *Store) Claim(ctx context.Context, key string) (middleware.DedupClaim, bool, error) {
	if s.passing.Load() {
		if s.probing.Swap(true) {
			return unchecked{}, false, nil
		}
		defer s.probing.Store(false)
	}
	l := &lease{Config: &s.config, key: []string{s.config.Prefix + key}, owner: rand.Text()}
	for waits := 1; ; waits++ {
		state, err := l.claim(ctx)
		if err != nil && s.config.PassWhenDown && ctx.Err() == nil {
			if !s.passing.Swap(true) {
				s.config.Logger.Warn("millrace: Redis fails, so messages pass without dedup", "error", err)
			}
			return unchecked{}, false, nil
		}
		if err != nil {
			return nil, false, fmt.Errorf("redisdedup: %w", errors.Join(context.Cause(ctx), err))
		}
		switch s.passing.Store(false); state {
		case "done":
			return nil, true, nil
		case "claimed":
			l.keep()
			return l, false, nil
		}
		if !backoff.Sleep(ctx, backoff.Exponential(waits, 5*time.Millisecond, backoff.Pause)) {
			return nil, false, fmt.Errorf("redisdedup: another worker has the message: %w", context.Cause(ctx))
		}
	}
}

// Result returns nil if key has none.
func (s *Store) Result(ctx context.Context, key string) ([]byte, error) {
	result, err := s.config.Client.HGet(ctx, s.config.Prefix+key, "result").Bytes()
	if errors.Is(err, redis.Nil) {
		return nil, nil
	}
	return result, err
}

type unchecked struct{}

func (unchecked) Commit(context.Context, []byte) error { return nil }
func (unchecked) Release(context.Context) error        { return nil }
