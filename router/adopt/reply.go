package adopt

import (
	"context"
	"fmt"
	"sync"

	"github.com/ThreeDotsLabs/watermill/components/requestreply"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/caller"
)

// deferReply keeps back the reply by which Watermill's requestreply reports an error, and says
// whether it has. That is sent for every attempt, and the caller takes the first for the outcome.
func deferReply(msg *message.Message, send func(*message.Message) error) bool {
	if msg == nil || msg.Metadata[requestreply.OperationIDMetadataKey] == "" {
		return false
	}
	r := relayOf(msg.Context())
	if r == nil || r.first.Metadata[requestreply.OperationIDMetadataKey] != msg.Metadata[requestreply.OperationIDMetadataKey] {
		return false
	}
	// A reply's own marshaler may not say whether it is an error.
	switch failed := msg.Metadata[requestreply.HasErrorMetadataKey]; {
	case failed == "0":
		r.reply.keep(nil)
		return false
	case failed != "1" && !caller.Is(caller.CommandReplying):
		return false
	}
	own := msg.Copy()
	own.SetContext(context.WithoutCancel(msg.Context()))
	return r.reply.keep(func() error { return send(own) })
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
