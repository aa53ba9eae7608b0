package machine

import (
	"fmt"
	"time"
)

// ghostWait is how long the broker is given to notice that a connection has gone.
const ghostWait = time.Minute

// company is the other consumers of an ordered queue that may have no single active
// one. The process's own last consumer is among them until the broker has noticed its
// end, and meanwhile a new one would be sent later messages than those that it has.
type company struct {
	*base
	consumers int // as last seen, its own included

	ghostUntil time.Time // zero unless the last consumer may still have messages
	others     int       // before that one ended
}

// looked may tell of a second consumer, on c. A classic queue lists its standbys too.
func (o *company) looked(consumers int, c *Channel) {
	switch {
	case consumers == Unknown || o.SingleActive && (!o.Foreign || !o.traits[0].Counted):
	case !o.ghostUntil.IsZero() && consumers <= o.others:
		o.ghostUntil = time.Time{}
	case c != nil && consumers > 0:
		if consumers > 1 && o.consumers <= 1 {
			o.do(Action{Kind: AtRisk, Channel: c, Cause: fmt.Errorf("the queue has %d consumers, and the order holds only within each process: "+
				"run one replica, or declare the queue with x-single-active-consumer (a classic queue that has it counts its standbys too)", consumers)})
		}
		o.consumers = consumers
	}
}

// closed comes before the channel's end. An exclusive queue is never looked at.
func (o *company) closed(c *Channel) {
	kept := c.closing && o.traits[0].KeepConsumer                                                         // the driver leaves a consumer there, which is no ghost
	if !kept && !o.SingleActive && o.HasSuspects && (c.load.count > 0 || !c.closing && c.acks.last > 0) { // its last acks may be lost
		o.ghostUntil, o.others = o.after(ghostWait), max(o.consumers-1, 0)
	}
	o.consumers = 0
}

// mayConsume reports whether the last consumer is known to be gone, or is waited for no longer.
func (o *company) mayConsume() bool {
	if o.reached(o.ghostUntil) {
		o.ghostUntil = time.Time{}
	}
	return o.ghostUntil.IsZero()
}
