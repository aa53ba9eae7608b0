package deadletter

import (
	"sync"
	"sync/atomic"
	"time"
)

// memory is what a Queue's passes learn for the later ones.
type memory struct {
	// limited is set once a delivery limit has removed a dead letter.
	limited atomic.Bool

	mu        sync.Mutex
	apiResume map[string]time.Time // by shard
}

func (m *memory) pauseAPI(shard string, d time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.apiResume == nil {
		m.apiResume = map[string]time.Time{}
	}
	m.apiResume[shard] = time.Now().Add(d)
}

func (m *memory) apiIsPaused(shard string) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return time.Now().Before(m.apiResume[shard])
}
