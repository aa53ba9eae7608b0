package deadletter

import (
	"context"
	"sync"
	"time"
)

// The bounds of asking whether a topic is a queue.
const (
	maxTopics    = 100
	topicsAge    = time.Minute
	topicTimeout = 3 * time.Second
)

// topics remembers which of the topics in Watermill's poison queue are no queue's name.
type topics struct {
	mu      sync.Mutex
	since   time.Time
	missing map[Target]bool
	failed  bool
}

// lacksQueue is true only if the broker says so: in doubt, a letter is another service's.
func (q *Queue) lacksQueue(topic string) bool {
	t := q.topics
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.since) > topicsAge {
		t.since, t.missing, t.failed = time.Now(), map[Target]bool{}, false
	}
	key := Target{Destination: Destination{Key: topic}, Shard: q.shard}
	if missing, known := t.missing[key]; known || t.failed || len(t.missing) >= maxTopics {
		return missing
	}
	ctx, cancel := context.WithTimeout(context.Background(), topicTimeout)
	defer cancel()
	answer := key
	t.failed = q.check(ctx, &answer) != nil
	t.missing[key] = answer.Missing
	return answer.Missing
}
