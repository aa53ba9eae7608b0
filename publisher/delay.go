package publisher

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

var errExpiration = errors.New("it has both a delay and an expiration, which would cut the delay short: remove one of them")

// PublishAfter is [Publisher.PublishTo] for a message that is to arrive after a
// delay. Nil means that the ladder has it, and that its destination existed.
func (p *Publisher) PublishAfter(ctx context.Context, delay time.Duration, exchange, key string, msg *message.Message) error {
	e := p.entryAfter(delay, exchange, key)
	p.submit(ctx, e, msg, true)
	return e.result.outcome()
}

// PublishAfterAsync is to [Publisher.PublishAfter] what [Publisher.PublishAsync]
// is to Publish: ctx bounds only the wait for room.
func (p *Publisher) PublishAfterAsync(ctx context.Context, delay time.Duration, exchange, key string, msg *message.Message) *Result {
	e := p.entryAfter(delay, exchange, key)
	e.async = true
	p.submit(ctx, e, msg, true)
	return p.detach(e.result)
}

func (p *Publisher) entryAfter(delay time.Duration, exchange, key string) *entry {
	e := p.newEntry(exchange, key, time.Now())
	if delay > 0 {
		e.delay, e.due = delay, time.Now().Add(delay)
	}
	return e
}

// destination is where a delayed message is released: an exchange, or else a queue.
type destination struct{ exchange, queue string }

// delayed is the part of an entry that goes by the ladder.
type delayed struct {
	ladder *ladder
	wait   time.Duration // at the time of the call
	to     destination
	key    string
	common bool // see commonKeys
	way    way  // the lane's, which sets it for each sending

	redeclare bool // its exchange is declared on first use, and may be once more
}

// enter turns an entry that has been filled towards the ladder.
func (e *entry) enter(ladder *ladder) error {
	d := &delayed{ladder: ladder, wait: time.Until(e.due), to: destination{exchange: e.exchange}, key: e.key, redeclare: e.declare != ""}
	headers := e.publishing.Headers
	switch {
	case d.wait > topology.MaxDelay:
		return fmt.Errorf("its delay is %v, over the limit of %v", d.wait.Round(time.Second), topology.MaxDelay)
	case e.publishing.Expiration != "":
		return errExpiration
	case e.exchange == "":
		d.to.queue, headers[wire.HeaderLadderQueue] = e.key, e.key
	case e.mandatory:
		headers[wire.HeaderLadderExchange], headers[wire.HeaderLadderCopy] = e.exchange, wire.CopyKeep
	default:
		headers[wire.HeaderLadderExchange], headers[wire.HeaderLadderCopy] = e.exchange, wire.CopyDiscard
	}
	headers[wire.HeaderLadder] = ladder.Name
	// With shards, the relay keeps the keys apart.
	d.common = e.exchange != "" && len(ladder.shards) == 1 && ladder.keys.count(e.exchange, e.key)
	// Each level adds a header here, and an entry to x-death on the way.
	if err := wire.Fit(&e.publishing, wire.DefaultFrameMax-wire.LadderRoom); err != nil {
		return err
	}
	e.delayed, e.exchange, e.mandatory = d, wire.LadderLevel(ladder.Name, wire.TopLevel(d.wait)), true
	return nil
}

// headersNow names the levels for what is left of the wait, so that time in the
// buffer does not add to it.
func (e *entry) headersNow() amqp.Table {
	headers, d := maps.Clone(e.publishing.Headers), e.delayed
	if !d.way.basic {
		headers[wire.HeaderLadderLast] = wire.SkipLast
	}
	if d.way.exit != "" {
		headers[wire.HeaderLadderExit] = d.way.exit
	}
	units := (min(time.Until(e.due), d.wait) + topology.DelayUnit - 1) / topology.DelayUnit
	for level := 0; units>>level > 0; level++ {
		if units>>level&1 == 1 {
			stop := d.way.level(d.ladder.Name, level)
			headers[stop.Header] = stop.Value
		}
	}
	return headers
}
