package middleware

import (
	"context"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// memoryStore is the default [DedupStore].
type memoryStore struct {
	size  int
	ttl   time.Duration
	epoch time.Time

	mu      sync.Mutex
	handled *simplelru.LRU[fingerprint, time.Duration] // when each key was committed, since epoch
	claims  map[fingerprint]*memoryClaim               // apart from handled, so that none is evicted

	results     *simplelru.LRU[fingerprint, []byte] // made on first use
	resultBytes int
}

// fingerprint stands for a key. It is smaller, and nothing for the garbage
// collector to follow.
type fingerprint [16]byte

type memoryClaim struct {
	store *memoryStore
	key   fingerprint
	ended chan struct{} // made by the first copy that waits
}

func newMemoryStore(size int, ttl time.Duration) *memoryStore {
	handled, _ := simplelru.NewLRU[fingerprint, time.Duration](size, nil) // fails only on a size below 1
	return &memoryStore{size: size, ttl: ttl, epoch: time.Now(), handled: handled, claims: map[fingerprint]*memoryClaim{}}
}

func (s *memoryStore) Claim(ctx context.Context, key string) (DedupClaim, bool, error) {
	sum := fingerprintOf(key)
	for {
		claim, wait := s.try(sum)
		switch {
		case claim != nil:
			return claim, false, nil
		case wait == nil:
			return nil, true, nil
		}
		select {
		case <-wait:
		case <-ctx.Done():
			return nil, false, context.Cause(ctx)
		}
	}
}

// try returns neither for a key that was handled.
func (s *memoryStore) try(key fingerprint) (claim *memoryClaim, wait <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if at, ok := s.handled.Peek(key); ok && time.Since(s.epoch)-at < s.ttl {
		return nil, nil
	}
	if other := s.claims[key]; other != nil {
		if other.ended == nil {
			other.ended = make(chan struct{})
		}
		return nil, other.ended
	}
	claim = &memoryClaim{store: s, key: key}
	s.claims[key] = claim
	return claim, nil
}

func (c *memoryClaim) Commit(context.Context) error  { c.end(true); return nil }
func (c *memoryClaim) Release(context.Context) error { c.end(false); return nil }

func (c *memoryClaim) end(handled bool) {
	s := c.store
	s.mu.Lock()
	defer s.mu.Unlock()
	if handled {
		s.handled.Add(c.key, time.Since(s.epoch))
	}
	delete(s.claims, c.key)
	if c.ended != nil {
		close(c.ended)
	}
}
