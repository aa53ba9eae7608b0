package consume

import (
	"slices"

	amqp "github.com/rabbitmq/amqp091-go"
)

// ledger keeps one channel's unanswered delivery tags, so that a run of acks can
// share a frame. That frame acks every lower tag too, so it is used only below
// the lowest tag that is unsettled.
type ledger struct {
	last      uint64   // the highest tag seen
	unsettled []uint64 // ascending
	acks      []uint64 // ascending
	nacks     []nack
}

type nack struct {
	tag     uint64
	requeue bool
}

// open records a delivery. Tags come in order; one that was skipped reached the
// client after its consumer was cancelled, and goes back.
func (l *ledger) open(tag uint64) {
	for l.last++; l.last < tag; l.last++ {
		l.nacks = append(l.nacks, nack{l.last, true})
	}
	l.unsettled = append(l.unsettled, tag)
}

// settle queues the answer. A tag gets only its first.
func (l *ledger) settle(tag uint64, f fate) {
	i, found := slices.BinarySearch(l.unsettled, tag)
	if !found {
		return
	}
	l.unsettled = slices.Delete(l.unsettled, i, i+1)
	if f != acked {
		l.nacks = append(l.nacks, nack{tag, f != rejected})
		return
	}
	i, _ = slices.BinarySearch(l.acks, tag)
	l.acks = slices.Insert(l.acks, i, tag)
}

// waiting is how many answers are queued.
func (l *ledger) waiting() int { return len(l.acks) + len(l.nacks) }

// run is how many of the queued acks can share a frame.
func (l *ledger) run() int {
	if len(l.unsettled) == 0 {
		return len(l.acks)
	}
	n, _ := slices.BinarySearch(l.acks, l.unsettled[0])
	return n
}

// flush sends the nacks, then the run, and with all the other acks one by one.
func (l *ledger) flush(to amqp.Acknowledger, all bool) error {
	for _, n := range l.nacks {
		if err := to.Nack(n.tag, false, n.requeue); err != nil {
			return err
		}
	}
	l.nacks = l.nacks[:0]

	sent := l.run()
	if sent > 0 {
		if err := to.Ack(l.acks[sent-1], sent > 1); err != nil {
			return err
		}
	}
	for ; all && sent < len(l.acks); sent++ {
		if err := to.Ack(l.acks[sent], false); err != nil {
			return err
		}
	}
	l.acks = slices.Delete(l.acks, 0, sent)
	return nil
}
