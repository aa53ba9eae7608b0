package adopt

import (
	"slices"
	"sync"
)

// subscriptions are a kit's. Its zero value is ready.
type subscriptions struct {
	mu      sync.Mutex
	open    []*subscription
	routed  bool // a router has subscribed
	closed  bool
	running sync.WaitGroup
}

// enter comes before one is opened, and leave after it has ended.
func (s *subscriptions) enter() (leave func(), _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, errKitClosed
	}
	s.running.Add(1)
	return s.running.Done, nil
}

func (s *subscriptions) add(sub *subscription) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open, s.routed = append(s.open, sub), s.routed || sub.routed
}

func (s *subscriptions) remove(sub *subscription) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open = slices.DeleteFunc(s.open, func(other *subscription) bool { return other == sub })
}

func (s *subscriptions) all() []*subscription {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.open)
}

// wereRouted reports whether a router has ever subscribed.
func (s *subscriptions) wereRouted() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.routed
}

// draining reports whether one has been ended, and may still have running handlers.
func (s *subscriptions) draining() bool {
	return slices.ContainsFunc(s.all(), func(sub *subscription) bool { return sub.ctx.Err() != nil })
}

// close refuses new ones, and waits for the rest.
func (s *subscriptions) close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.running.Wait()
}
