package consume

import (
	"context"
	"strconv"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

const (
	// suspectAfter is how many redeliveries make a message a suspect. The broker
	// counts one against all that were prefetched, so this proves nothing.
	suspectAfter = 3

	moveTimeout = 5 * time.Second
)

// suspicion says where a redelivered message is copied instead of being run.
type suspicion struct {
	queue        string
	redeliveries int
}

// suspicionOf returns nil for a message that is to run now.
func (c *consumer) suspicionOf(p *parcel) *suspicion {
	if !p.raw.Redelivered || p.nacks > 0 || c.config.AtMostOnce || !c.hasSideQueues() || time.Now().Before(c.excusedUntil) {
		return nil
	}
	count := p.brokerCount()
	_, nacksApart := p.raw.Headers["x-acquired-count"]
	if c.layout.Type == topology.Quorum && (count > 0 || nacksApart) {
		if count < suspectAfter {
			return nil
		}
		return &suspicion{c.layout.SuspectsQueue(), count}
	}

	// A classic queue keeps no count, so a copy at its tail has to.
	count = 1
	if wire.Text(p.raw.Headers[millrace.HeaderWorkQueue]) == c.source {
		count += wire.Count(wire.Text(p.raw.Headers[millrace.HeaderDeliveryAttempt]))
	}
	// Suspects go ahead of the backlog, which keeps a lone worker's order.
	if count >= suspectAfter || c.config.Workers == 1 {
		return &suspicion{c.layout.SuspectsQueue(), count}
	}
	return &suspicion{c.source, count}
}

// brokerCount is how often a quorum queue has had the delivery back.
func (p *parcel) brokerCount() int {
	if !p.raw.Redelivered {
		return 0
	}
	return wire.Count(wire.Text(p.raw.Headers["x-delivery-count"]))
}

// move copies p, to be acked. If the copy fails, p runs like any other message.
func (c *consumer) move(p *parcel, to suspicion) fate {
	msg := p.Original()
	delivery.Adopt(msg.Metadata, c.source)
	msg.Metadata[millrace.HeaderDeliveryAttempt] = strconv.Itoa(to.redeliveries)
	delete(msg.Metadata, wire.HeaderDeaths)

	ctx, cancel := context.WithTimeout(c.aborted, moveTimeout)
	defer cancel()
	if err := c.config.Stack.Publisher.PublishTo(ctx, "", to.queue, msg); err != nil {
		c.report.Log().Warn("millrace: a redelivered message could not be set aside, so a crash would not be traced to it",
			"queue", c.source, "error", err)
		return again
	}
	if to.queue != c.source {
		c.mail.suspects.Store(true)
		c.emit(millrace.Event{Kind: millrace.EventSuspected, MessageID: msg.UUID})
	}
	return acked
}

func (c *consumer) endMove(f fate) {
	c.moving--
	c.trials.unsynced = true
	if f != acked {
		c.excusedUntil = time.Now().Add(excuse)
	}
}
