package publisher

import (
	"context"
	"fmt"
)

// Flush waits until every message that was given to the publisher before the
// call has its outcome, good or bad. It fails only if ctx ends first.
func (p *Publisher) Flush(ctx context.Context) error {
	left := 0
	for _, result := range p.buffer.unanswered() {
		if !result.await(ctx) {
			left++
		}
	}
	if left > 0 {
		return fmt.Errorf("publisher: flushing, with %d left: %w", left, because(contextError(ctx), p.links.Trouble()))
	}
	return nil
}

// Shutdown refuses new messages, waits for the rest until ctx ends, and closes
// the connection. Those left by then fail with [ErrExpired] or [ErrUnknown], and
// the error counts them. Of concurrent calls, the first context to end decides
// for all; a later call returns nil.
func (p *Publisher) Shutdown(ctx context.Context) error {
	closedBefore := p.life.Err() != nil
	p.ladder.stopRelays(ctx)
	p.mu.Lock()
	p.closing = true
	p.mu.Unlock()
	p.buffer.refuseNew()

	_ = p.Flush(ctx) // abort says more exactly what is left
	p.abortOnce.Do(func() {
		if unsent, unconfirmed := p.buffer.abort(); unsent+unconfirmed > 0 {
			p.left = fmt.Errorf("publisher: closed with %d left (%d never sent, %d sent but not confirmed): %w",
				unsent+unconfirmed, unsent, unconfirmed, because(contextError(ctx), p.links.Trouble()))
		}
	})

	p.stop()
	p.links.Close(ctx) // which frees any goroutine that is stuck on a connection
	p.workers.Wait()
	p.stopWatching()

	if closedBefore {
		return nil
	}
	return p.left
}

// Close is [Publisher.Shutdown] with [Config.CloseTimeout].
func (p *Publisher) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), p.config.CloseTimeout)
	defer cancel()
	return p.Shutdown(ctx)
}
