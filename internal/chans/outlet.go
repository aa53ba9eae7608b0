package chans

import "sync"

// Outlet is an unbuffered channel that many send on, and that may be closed while they do.
type Outlet[T any] struct {
	out     chan T
	sending sync.RWMutex // keeps Close from a channel that is being sent on
	closed  bool
}

// NewOutlet returns an open one.
func NewOutlet[T any]() *Outlet[T] { return &Outlet[T]{out: make(chan T)} }

// C is for the reader.
func (o *Outlet[T]) C() <-chan T { return o.out }

// Offer reports false if the outlet is closed, or if the reader has not taken value by
// the time that giveUp or expired closes. The latter may be nil.
func (o *Outlet[T]) Offer(value T, giveUp, expired <-chan struct{}) (taken bool) {
	o.sending.RLock()
	defer o.sending.RUnlock()
	if o.closed {
		return false
	}
	select {
	case o.out <- value:
		return true
	case <-giveUp:
	case <-expired:
	}
	return false
}

// Close waits for the offers that are under way, so close their giveUp first.
func (o *Outlet[T]) Close() {
	o.sending.Lock()
	defer o.sending.Unlock()
	o.closed = true
	close(o.out)
}
