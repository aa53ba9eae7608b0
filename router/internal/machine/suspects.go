package machine

import (
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/delivery"
)

// suspects is a source's access to its suspects queue. The broker would count a
// requeue there as it counts a death, so a suspect goes back as a fresh copy.
type suspects struct {
	*base
	source  int
	channel *Channel // nil until it is needed

	depth     int // how many are thought to be in the queue
	restUntil time.Time
	fetching  bool
	expected  int // the depth when that fetch began
	fetchBy   time.Time
	copies    int // on their way, or not yet acked for certain
	relabel   *relabel
	atDesk    bool // it may have the desk

	// Until then a redelivery is no death: this process has lost suspects itself.
	forgiveUntil time.Time

	// The last suspect that failed an attempt, and went back without a record of that.
	postponed fingerprint
	past      *delivery.History
}

// relabel changes the mark of a suspect that this process keeps: it is copied,
// acked, and the copy fetched.
type relabel struct {
	d       *Delivery
	mark    Mark
	seeking bool // the copy is in the queue
	left    int  // fetches, once the first has told the depth
	then    func(ok bool)
}

func (q *suspects) idle() bool {
	return !q.fetching && q.copies == 0 && q.relabel == nil && (q.channel == nil || q.channel.load.count == 0)
}

// canFetch waits for copies, which keeps the order, and a killer from doubling them.
func (q *suspects) canFetch() bool {
	return !q.fetching && (q.channel == nil || !q.channel.closing) && q.copies == 0
}

// takeDesk comes before a fetch or a turn.
func (q *suspects) takeDesk() bool {
	q.atDesk = true
	return q.process.desk.take(&q.clock, q)
}

func (q *suspects) leaveDesk() {
	if q.atDesk {
		q.atDesk = false
		q.process.desk.leave(q)
	}
}

// awaited reports whether a fetch is under way that is still worth waiting for.
func (q *suspects) awaited() bool { return q.fetching && !q.reached(q.fetchBy) }

func (q *suspects) fetch() {
	if q.channel == nil {
		q.channel = &Channel{Source: q.source, Suspects: true, base: q.base}
		q.channel.request(Action{Kind: Open})
	}
	q.fetching, q.fetchBy, q.expected, q.depth = true, q.after(CopyTimeout), max(q.depth, 1), 0
	q.channel.request(Action{Kind: Fetch})
}

// fetched returns the suspect, or nil if there was none, or if it was the copy
// that a relabel sought.
func (q *suspects) fetched(raw *amqp.Delivery, key Key) (d *Delivery) {
	if q.fetching = false; raw != nil {
		q.depth += int(raw.MessageCount)
		d = q.channel.receive(raw, key)
		d.mark = readMark(raw.Headers)
	}
	r := q.relabel
	switch {
	case r == nil || !r.seeking:
	case d == nil:
		q.endRelabel(false) // another process has it
	case d.mark.token == r.mark.token && !raw.Redelivered:
		r.d.tag, r.d.mark, r.d.arrived = d.tag, r.mark, q.now
		q.channel.count(0, cap(r.d.Raw.Body)-cap(raw.Body))
		q.endRelabel(true)
		return nil
	case r.left == 0:
		r.left = int(raw.MessageCount) + 1
	default:
		if r.left--; r.left == 0 {
			q.endRelabel(false)
		}
	}
	return d
}

// seek goes on looking for a relabelled copy, and reports whether a relabel is under way.
func (q *suspects) seek() bool {
	if q.relabel != nil && q.relabel.seeking && q.canFetch() {
		q.fetch()
	}
	return q.relabel != nil
}

// beginRelabel needs a queue with no fetch or relabel under way. If it fails, d
// has its old mark, or is gone.
func (q *suspects) beginRelabel(d *Delivery, mark Mark, then func(ok bool)) {
	mark.token = q.process.newToken()
	r := &relabel{d: d, mark: mark, then: then}
	q.relabel = r
	d.Channel.copy(d, &mark, false, func(ok bool) {
		if r.seeking = ok && !d.Channel.closed; !r.seeking {
			q.endRelabel(false)
			return
		}
		d.Channel.answer(d, Ack) // the fetch follows it on the same channel
	})
}

func (q *suspects) endRelabel(ok bool) {
	r := q.relabel
	q.relabel = nil
	r.then(ok)
}

// gone reports whether d is no longer this process's to answer.
func gone(d *Delivery) bool { return d.tag == 0 || d.Channel.closed }

// answer gives up d's pass, and calls then, once the broker has the answer. Before
// that, a death would count against d.
func (q *suspects) answer(d *Delivery, kind Kind, then func()) {
	d.Channel.answer(d, kind)
	d.Channel.afterSync(func(bool) {
		q.process.gate.leave(&d.pass)
		then()
	})
}

// putBack replaces d by a copy at the end of the queue, and counts on fetching it again.
func (q *suspects) putBack(d *Delivery, mark Mark, then func()) {
	q.replace(d, mark, false, func() {
		q.depth++
		then()
	})
}

// replace copies d to this queue or the work queue. Its pass keeps a turn from
// beginning while it is in both places.
func (q *suspects) replace(d *Delivery, mark Mark, toWork bool, then func()) {
	if gone(d) {
		q.process.gate.leave(&d.pass)
		then()
		return
	}
	if d.pass == 0 {
		d.pass = q.process.gate.admit()
	}
	q.copies++
	mark = mark.atRest()
	d.Channel.copy(d, &mark, toWork, func(ok bool) {
		kind := Ack
		if !ok {
			kind = Requeue
			q.forgive()
			q.rest(LookEvery)
		}
		q.answer(d, kind, func() {
			q.copies--
			then()
		})
	})
}

// resume gives a suspect that was postponed its attempts so far.
func (q *suspects) resume(d *Delivery) {
	if q.postponed == d.identity() {
		d.Past = q.past
	}
}

func (q *suspects) rest(d time.Duration) {
	if until := q.after(d); until.After(q.restUntil) {
		q.restUntil = until
	}
}

func (q *suspects) forgive() { q.forgiveUntil = q.after(trustFor) }

// died reports whether a process died while it had d.
func (q *suspects) died(d *Delivery) bool { return d.Raw.Redelivered && !q.now.Before(q.forgiveUntil) }

func (q *suspects) closeIfIdle() {
	if q.channel != nil && !q.channel.closing && q.idle() {
		q.channel.close()
	}
}

// closed is for the end of the channel, asked for or not.
func (q *suspects) closed() {
	c := q.channel
	if !c.closing {
		if c.acks.last > 0 || q.fetching {
			q.forgive()
		}
		q.depth = c.load.count
		q.rest(q.NackDelay)
	}
	q.channel, q.fetching = nil, false
	c.end()
	if q.relabel != nil && q.relabel.seeking {
		q.endRelabel(false)
	}
}
