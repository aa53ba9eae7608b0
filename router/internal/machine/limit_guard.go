package machine

import (
	"slices"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/wire"
)

const brokerLimit = wire.DefaultDeliveryLimit

// limitGuard parks the messages of an ordered queue that the broker might drop at their
// next return. All that wait together go back as often, and none can be set aside.
//
// The process may be in a crash loop, with a moment to live. So the guard waits for no
// takeover, worker, handler, breaker or gate, and goes on during a handover. And it keeps
// the gate closed, for [quietWait] at most, since any handler may be the one that kills.
type limitGuard struct {
	*base
	runner *runner

	deliveries []*Delivery // that are not parked yet, as they came
	unsynced   int         // parked, and not acked for certain
	unattended bool        // at the start-up the queue had messages, and no consumer
	expecting  bool        // the first delivery, which may be such a one
	quietUntil time.Time   // zero unless it keeps the gate closed
}

// cause says why raw is to be parked, or is nil. RabbitMQ 3 has no default limit.
func (g *limitGuard) cause(raw *amqp.Delivery, hasDefault bool) error {
	if t := &g.traits[0]; hasDefault || t.Limit != brokerLimit {
		return t.nearLimit(raw)
	}
	return nil
}

// looked closes the gate before any machine of a new process begins.
func (g *limitGuard) looked(l Look) {
	if !g.runner.intake.begun {
		g.unattended = l.Messages > 0 && l.Consumers == 0
		g.begin()
	}
}

// begin keeps the gate closed until the first delivery, if that will come at once.
func (g *limitGuard) begin() {
	if in := &g.runner.intake; g.unattended && g.traits[0].Limit > 0 && g.traits[0].Counted && !in.paused && !in.stopping {
		g.expecting = true
		g.closeGate()
	}
}

// add takes a delivery that has a cause, and its place in a line.
func (g *limitGuard) add(d *Delivery) {
	if len(g.deliveries) == 0 {
		g.closeGate()
	}
	g.deliveries = append(g.deliveries, d)
}

func (g *limitGuard) busy() bool { return len(g.deliveries)+g.unsynced > 0 }

// step parks each key's deliveries one after the other, unless time is short.
func (g *limitGuard) step(allowed bool) {
	if allowed && len(g.deliveries) > 0 {
		behind := map[*line]bool{}
		for _, d := range g.deliveries {
			if d.run.stage == idle && (!behind[d.Place.line] || g.traits[0].lastChance(d)) && g.reached(d.notBefore) {
				g.runner.parkWithoutWorker(d, d.Place.Key.Err)
			}
			behind[d.Place.line] = true
		}
	}
	if !g.expecting && !g.busy() || g.reached(g.quietUntil) {
		g.openGate()
	}
}

// finished is for the end of d's run, and reports whether it is parked.
func (g *limitGuard) finished(d *Delivery, outcome Outcome) bool {
	if g.runner.end(d, outcome); !outcome.settles() || gone(d) {
		d.notBefore = g.after(g.NackDelay)
		return false
	}
	g.deliveries = slices.DeleteFunc(g.deliveries, func(other *Delivery) bool { return other == d })
	g.unsynced++
	if outcome == Rejected {
		d.Channel.answer(d, Reject)
	} else {
		d.Channel.answer(d, Ack)
	}
	d.Channel.afterSync(func(bool) { g.unsynced-- })
	return true
}

// drop is for a channel that has closed.
func (g *limitGuard) drop() {
	g.deliveries = nil
	g.openGate()
}

func (g *limitGuard) closeGate() {
	if g.quietUntil.IsZero() {
		g.process.gate.beginSorting(g.now)
	}
	g.quietUntil = g.after(quietWait)
}

func (g *limitGuard) openGate() {
	if !g.quietUntil.IsZero() {
		g.process.gate.endSorting(g.now)
	}
	g.quietUntil, g.expecting = time.Time{}, false
}
