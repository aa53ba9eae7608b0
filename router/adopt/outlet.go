package adopt

import (
	"sync"

	"github.com/ThreeDotsLabs/watermill/message"
)

// outlet is a subscription's channel. An attempt that has outlived its timeout may come to
// it after it has closed.
type outlet struct {
	messages chan *message.Message

	sending sync.RWMutex
	closed  bool
}

// offer reports false if the reader has not taken msg by the time that either channel closes.
func (o *outlet) offer(msg *message.Message, stopping, expired <-chan struct{}) bool {
	o.sending.RLock()
	defer o.sending.RUnlock()
	if o.closed {
		return false
	}
	select {
	case o.messages <- msg:
		return true
	case <-stopping:
	case <-expired:
	}
	return false
}

// close comes after stopping has closed.
func (o *outlet) close() {
	o.sending.Lock()
	defer o.sending.Unlock()
	o.closed = true
	close(o.messages)
}
