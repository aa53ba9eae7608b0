// Package adoption is what the packages share in order to serve a Watermill service
// that was there before them.
package adoption

import (
	"maps"
	"sync"
)

// maxTopics bounds the record, for a service with a topic for each request.
const maxTopics = 10_000

// Built is what topology.Builder has seen of watermill-amqp's subscriptions in this
// process. A message of that subscriber does not name its queue, so this is all that
// the middlewares can go by.
var Built Subscriptions

// Subscriptions counts them by topic and queue. Its zero value is ready.
type Subscriptions struct {
	mu      sync.Mutex
	byTopic map[string]map[string]int
	byQueue map[string]int // only the queues that were given to a Builder
	limits  sync.Map       // from a queue to an int
}

// Expect notes a queue that was given to a Builder.
func (s *Subscriptions) Expect(queue string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byQueue == nil {
		s.byQueue = map[string]int{}
	}
	s.byQueue[queue] += 0
}

// Add notes a subscription.
func (s *Subscriptions) Add(topic, queue string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, expected := s.byQueue[queue]
	if expected {
		s.byQueue[queue]++
	} else if len(s.byTopic) >= maxTopics || len(s.byTopic[topic]) >= maxTopics {
		return
	}
	if s.byTopic == nil {
		s.byTopic = map[string]map[string]int{}
	}
	if s.byTopic[topic] == nil {
		s.byTopic[topic] = map[string]int{}
	}
	s.byTopic[topic][queue]++
}

// Has reports whether the topic is consumed from the queue. Unlike OfTopic it copies nothing.
func (s *Subscriptions) Has(topic, queue string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.byTopic[topic][queue] > 0
}

// OfTopic counts the subscriptions to a topic, by queue.
func (s *Subscriptions) OfTopic(topic string) map[string]int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.byTopic[topic])
}

// OfQueue counts the subscriptions to a queue, if it was given to a Builder.
func (s *Subscriptions) OfQueue(queue string) (n int, expected bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n, expected = s.byQueue[queue]
	return n, expected
}

// SetLimit notes after how many returns the broker deletes a message of the queue, or 0 for never.
func (s *Subscriptions) SetLimit(queue string, limit int) { s.limits.Store(queue, limit) }

// Limit is 0 for a queue that it knows nothing of.
func (s *Subscriptions) Limit(queue string) int {
	found, _ := s.limits.Load(queue)
	limit, _ := found.(int)
	return limit
}
