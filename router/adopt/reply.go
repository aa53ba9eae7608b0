package adopt

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill/components/requestreply"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/caller"
	"github.com/millrace-go/millrace/publisher"
)

// maxReplyTries bounds the sending of a reply that is refused.
const maxReplyTries = 5

// commandOf returns the delivery of the command to which msg is the reply of Watermill's
// requestreply, or nil.
func commandOf(msg *message.Message) *relay {
	if msg == nil || msg.Metadata[requestreply.OperationIDMetadataKey] == "" {
		return nil
	}
	r := relayOf(msg.Context())
	if r == nil || r.first.Metadata[requestreply.OperationIDMetadataKey] != msg.Metadata[requestreply.OperationIDMetadataKey] {
		return nil
	}
	// A marshaler of the service's own may not mark its replies.
	if _, marked := msg.Metadata[requestreply.HasErrorMetadataKey]; !marked && !caller.Is(caller.CommandReplying) {
		return nil
	}
	return r
}

// publish keeps back a reply that may report an error. One is sent for every attempt, and the
// caller takes the first for the outcome.
func (d *deferredReply) publish(msg *message.Message, send func(*message.Message) error) error {
	own := msg.Copy()
	own.SetContext(context.WithoutCancel(msg.Context()))
	// Where callers share an exchange, the queue of any that is leaving refuses. A second copy of
	// a reply does no harm, and a second run of its command might.
	persist := func() error {
		err := send(own)
		for tries := 1; errors.Is(err, publisher.ErrRefused) && tries < maxReplyTries; tries++ {
			time.Sleep(backoff.Exponential(tries, 10*time.Millisecond, backoff.Pause))
			err = send(own)
		}
		return err
	}
	if msg.Metadata[requestreply.HasErrorMetadataKey] == "0" {
		d.keep(nil)
	} else if d.keep(persist) {
		return nil
	}
	return persist()
}

// deferredReply is the latest reply to a command that was kept back.
type deferredReply struct {
	mu   sync.Mutex
	send func() error
	last bool // there will be no further attempt, so a late reply is to be sent
}

// keep reports false if it is too late for that.
func (d *deferredReply) keep(send func() error) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.last {
		d.send = send
	}
	return !d.last
}

// flush is for an attempt that was acked. If it fails, so has the attempt.
func (d *deferredReply) flush() error { return d.end(true) }

// end sends the reply, if that attempt was the last.
func (d *deferredReply) end(last bool) error {
	d.mu.Lock()
	send := d.send
	d.send, d.last = nil, d.last || last
	d.mu.Unlock()
	if !last || send == nil {
		return nil
	}
	err := send()
	if err == nil {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.last = false
	return fmt.Errorf("sending the command's reply: %w", err)
}
