package middleware

import (
	"context"
	"crypto/sha256"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
)

// maxResultBytes bounds the results in the process's own memory; the oldest go first.
const maxResultBytes = 64 << 20

// memoryStore is the default [DedupStore].
type memoryStore struct {
	ttl   time.Duration
	epoch time.Time

	mu      sync.Mutex
	handled recent
	claims  map[fingerprint]*memoryClaim // apart from handled, so that none is evicted

	results     *simplelru.LRU[fingerprint, []byte]
	resultBytes int
}

// fingerprint stands for a key. It is smaller, and nothing for the garbage
// collector to follow.
type fingerprint [16]byte

// recent is the latest commits. Unlike an LRU cache's list it has no pointers, so
// the garbage collector's work does not grow with it.
type recent struct {
	size   int
	at     map[fingerprint]time.Duration // since the store's epoch
	ring   []commit
	oldest int // in ring, once that is full
}

type commit struct {
	key fingerprint
	at  time.Duration
}

func (r *recent) add(key fingerprint, at time.Duration) {
	if len(r.ring) < r.size {
		r.ring = append(r.ring, commit{key, at})
	} else {
		// A key that outlived its TTL may have been committed again since.
		if old := r.ring[r.oldest]; r.at[old.key] == old.at {
			delete(r.at, old.key)
		}
		r.ring[r.oldest], r.oldest = commit{key, at}, (r.oldest+1)%r.size
	}
	r.at[key] = at
}

type memoryClaim struct {
	store *memoryStore
	key   fingerprint
	ended chan struct{} // made by the first copy that waits
}

func newMemoryStore(size int, ttl time.Duration) *memoryStore {
	s := &memoryStore{ttl: ttl, epoch: time.Now(), handled: recent{size: size, at: map[fingerprint]time.Duration{}}, claims: map[fingerprint]*memoryClaim{}}
	s.results, _ = simplelru.NewLRU(size, func(_ fingerprint, old []byte) { s.resultBytes -= len(old) }) // fails only on a size below 1
	return s
}

func (s *memoryStore) Claim(ctx context.Context, key string) (DedupClaim, bool, error) {
	sum := fingerprintOf(key)
	for {
		claim, wait := s.try(sum, s.age(ctx))
		switch {
		case claim != nil:
			return claim, false, nil
		case wait == nil:
			return nil, true, nil
		}
		delivery.Yield(ctx, func() bool { return chans.IsClosed(wait) })
		select {
		case <-wait:
		case <-ctx.Done():
			return nil, false, context.Cause(ctx)
		}
	}
}

func (s *memoryStore) age(ctx context.Context) time.Duration { return delivery.Now(ctx).Sub(s.epoch) }

// try returns neither for a key that was handled.
func (s *memoryStore) try(key fingerprint, now time.Duration) (claim *memoryClaim, wait <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if at, ok := s.handled.at[key]; ok && now-at < s.ttl {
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

func (c *memoryClaim) Commit(ctx context.Context, result []byte) error {
	s, now := c.store, c.store.age(ctx)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.handled.add(c.key, now)
	s.results.Remove(c.key) // of a time before its TTL ran out
	if result != nil {
		s.results.Add(c.key, result)
		for s.resultBytes += len(result); s.resultBytes > maxResultBytes; {
			s.results.RemoveOldest()
		}
	}
	c.end()
	return nil
}

func (c *memoryClaim) Release(context.Context) error {
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	c.end()
	return nil
}

func (c *memoryClaim) end() {
	delete(c.store.claims, c.key)
	if c.ended != nil {
		close(c.ended)
	}
}

func (s *memoryStore) Result(_ context.Context, key string) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	result, _ := s.results.Peek(fingerprintOf(key))
	return result, nil
}

func fingerprintOf(key string) fingerprint {
	sum := sha256.Sum256([]byte(key))
	return fingerprint(sum[:16])
}
