package consume

import (
	"bytes"
	"context"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/delivery"
)

// maxNacks is how often a message is handed out here before it goes back to the
// broker, for another replica to try. The broker is not told of every nack,
// since it counts each against the message.
const maxNacks = 20

// carry hands p to the reader of Messages and waits for the verdict.
func (c *consumer) carry(p *parcel) fate {
	isolated := p.trial != nil && p.trial.endIsolation != nil
	if !isolated {
		if !process.enter(c.stopping) {
			return returned
		}
		p.inProcess.Store(true)
	}
	f := c.handOut(p)
	if !isolated { // else not before the broker has the answer
		p.leaveProcess()
	}
	if f != again {
		return f
	}
	if p.answered {
		return returned
	}
	inOrder := c.config.Workers == 1
	if !inOrder {
		p.Release()
	}
	if !backoff.Sleep(c.stopping, c.config.NackDelay) || !inOrder && p.nacks+1 >= maxNacks {
		return returned
	}
	return again
}

func (c *consumer) handOut(p *parcel) fate {
	msg, cancel := p.message()
	defer cancel()
	c.handling.Add(1)
	defer c.handling.Add(-1)
	giveUp := c.stopping.Done()
	if p.answered {
		giveUp = c.aborted.Done() // it will not come again
	}
	select {
	case c.feed.out <- msg:
	case <-giveUp:
		return returned
	}
	select {
	case <-msg.Acked():
	case <-msg.Nacked():
		return again
	case <-c.aborted.Done():
		select {
		case <-msg.Acked():
		default:
			return interrupted
		}
	}
	if p.rejected.Load() && !p.answered {
		return rejected
	}
	return acked
}

// message has a body of its own, so that Original's stays as it arrived.
func (p *parcel) message() (*message.Message, context.CancelFunc) {
	if p.msg == nil {
		p.msg = p.Original()
	}
	if !p.consumer.config.BodyIsSafe {
		p.msg.Payload = bytes.Clone(p.msg.Payload)
	}
	ctx, cancel := context.WithCancel(context.WithValue(p.consumer.values, delivery.Key{}, p))
	p.msg.SetContext(ctx)
	return p.msg, cancel
}
