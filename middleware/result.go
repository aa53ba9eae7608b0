package middleware

import (
	"context"
	"crypto/sha256"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// maxResultBytes bounds the results in the process's own memory; the oldest go first.
const maxResultBytes = 64 << 20

// ResultStore is a [DedupStore] that also keeps what a handler answered, for
// [DedupConfig.OnDuplicate]. The default store is one.
type ResultStore interface {
	DedupStore

	// SaveResult is called while key is claimed, before the commit.
	SaveResult(ctx context.Context, key string, result []byte) error

	// Result returns nil if there is none, or no longer.
	Result(ctx context.Context, key string) ([]byte, error)
}

// Remember has [Dedup] keep result with the message's key, if the attempt succeeds.
func Remember(msg *message.Message, result []byte) {
	if f := flightOf(msg); f != nil {
		f.remembered.Store(&result)
	}
}

func (d *deduper) saveResult(ctx context.Context, f *flight, key string) {
	store, can := d.Store.(ResultStore)
	if result := f.remembered.Load(); can && result != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
		defer cancel()
		if err := protect(func() error { return store.SaveResult(ctx, key, *result) }); err != nil {
			d.report.Log().Warn("millrace: the dedup store missed a result", "queue", d.queue, "error", err)
		}
	}
}

func (d *deduper) answerDuplicate(msg *message.Message, key string) error {
	store, can := d.Store.(ResultStore)
	if d.OnDuplicate == nil {
		return nil
	}
	var result []byte
	if can {
		ctx, cancel := context.WithTimeout(msg.Context(), storeTimeout)
		defer cancel()
		if err := protect(func() (err error) { result, err = store.Result(ctx, key); return err }); err != nil {
			return err
		}
	}
	d.report.Hook("OnDuplicate", func() { d.OnDuplicate(msg, result) })
	return nil
}

func (s *memoryStore) SaveResult(_ context.Context, key string, result []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.results == nil {
		s.results, _ = simplelru.NewLRU(s.size, func(_ fingerprint, old []byte) { s.resultBytes -= len(old) })
	}
	s.results.Remove(fingerprintOf(key))
	s.results.Add(fingerprintOf(key), result)
	for s.resultBytes += len(result); s.resultBytes > maxResultBytes; {
		s.results.RemoveOldest()
	}
	return nil
}

func (s *memoryStore) Result(_ context.Context, key string) (result []byte, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.results != nil {
		result, _ = s.results.Peek(fingerprintOf(key))
	}
	return result, nil
}

func fingerprintOf(key string) fingerprint {
	sum := sha256.Sum256([]byte(key))
	return fingerprint(sum[:16])
}
