package machine

import (
	"fmt"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	// moveAfter is how many redeliveries set a message aside. The broker counts
	// one against all that were prefetched, at a deploy too, so this proves nothing.
	// A queue that keeps no count shows only the first.
	moveAfter = 2

	// parkUntracedAfter is how many redeliveries park a message that cannot be set aside.
	parkUntracedAfter = 5

	// trustFor is how long redeliveries are put down to this process itself, after
	// it has lost a channel or handed messages back.
	trustFor = 2 * time.Minute
)

// mover sets redelivered messages aside in the suspects queue, where the broker
// counts only what happens while they run.
type mover struct {
	*base
	source       int
	carriesCount bool // the broker counts a rejection as a redelivery, in the next queue too

	trustUntil, brokenUntil time.Time

	moving   int
	deadline time.Time
}

// markOf is the mark that a delivery from the work queue would get, if it has come
// back at all. A suspect that a standby sent to the work queue keeps its own.
func (m *mover) markOf(raw *amqp.Delivery, queue string) (mark Mark) {
	_, wasCopied := raw.Headers[millrace.HeaderDeliveryAttempt]
	if !raw.Redelivered && !wasCopied {
		return Mark{}
	}
	rejections := 0
	for _, death := range wire.Deaths(raw.Headers) {
		if death.Reason == wire.Rejected {
			rejections += death.Count
		}
	}
	if wasCopied && rejections == 0 && wire.Text(raw.Headers[millrace.HeaderWorkQueue]) == queue {
		if mark = readMark(raw.Headers).atRest(); raw.Headers[wire.HeaderSuspect] != nil {
			return mark
		}
	}
	if !raw.Redelivered {
		return Mark{}
	}
	count := deliveryCount(raw)
	_, nacksApart := raw.Headers["x-acquired-count"]
	counted := m.traits[m.source].Counted && (count > 0 || nacksApart)
	// Before 4.3 what a rejection carries along shows only until the next return.
	if m.carriesCount && (count == rejections || nacksApart) {
		count -= rejections
	}
	if counted && count < moveAfter {
		return Mark{}
	}
	return Mark{role: beside, redeliveries: mark.redeliveries + max(count, 1)}
}

// wants reports whether d is to be set aside instead of being run.
func (m *mover) wants(d *Delivery) bool { return m.suspects(d) && !d.tooLarge() }

func (m *mover) suspects(d *Delivery) bool {
	return d.mark.role != "" && m.Tracing && d.nacks == 0 && d.Past == nil && !m.now.Before(m.brokenUntil) && !m.trusts(d)
}

// untraceable returns the cause for parking a message that keeps coming back, and is too large to
// be set aside. Nothing else would end the crash loop that it may cause.
func (m *mover) untraceable(d *Delivery) error {
	if !m.Tracing || !d.tooLarge() || deliveryCount(&d.Raw) < parkUntracedAfter {
		return nil
	}
	return &millrace.PermanentError{Reason: millrace.ReasonCrash, Err: fmt.Errorf(
		"it has come back %d times, and may kill the process; it is too large for the broker to take a copy, so it cannot be run alone", deliveryCount(&d.Raw))}
}

func (m *mover) trust() { m.trustTo(m.after(trustFor)) }

func (m *mover) trustTo(t time.Time) {
	if t.After(m.trustUntil) {
		m.trustUntil = t
	}
}

// trusts reports whether the return of d is put down to this process itself.
func (m *mover) trusts(d *Delivery) bool { return d.mark.role == beside && m.now.Before(m.trustUntil) }

// busy reports whether a message is in both queues. A killer that started now
// would double it.
func (m *mover) busy() bool { return m.moving > 0 && !m.reached(m.deadline) }

// move copies d and acks it, and then gives up its pass. If the copy fails, d is still unanswered.
func (m *mover) move(d *Delivery, then func(copied bool)) {
	mark := d.mark
	m.replace(d, &mark, false, then)
}

// renew is move to the end of the work queue, with no mark. If that fails, it calls back.
func (m *mover) renew(d *Delivery, back func()) {
	m.replace(d, nil, true, func(copied bool) {
		if !copied {
			back()
		}
	})
}

func (m *mover) canCopy(d *Delivery) bool { return !d.tooLarge() && !m.now.Before(m.brokenUntil) }

func (m *mover) replace(d *Delivery, mark *Mark, toWork bool, then func(copied bool)) {
	m.moving++
	m.deadline = m.after(2 * CopyTimeout)
	end := func(copied bool) {
		m.moving--
		m.process.gate.leave(&d.pass)
		then(copied)
	}
	d.Channel.copy(d, mark, toWork, func(ok bool) {
		if !ok {
			if !d.tooLarge() {
				m.brokenUntil = m.after(trustFor)
			}
			end(false)
			return
		}
		d.Channel.answer(d, Ack)
		d.Channel.afterSync(func(bool) { end(true) })
	})
}
