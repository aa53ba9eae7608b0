package machine

import (
	"cmp"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

// orderedSource is a [source] that starts a delivery only when all earlier ones of
// its key are settled. It never gives one back but by closing its channel, which
// returns them all in order. So a failed delivery, or a suspect, waits here.
type orderedSource struct {
	*base
	runner  *runner
	channel *Channel // nil while there is none
	window  window

	company  company
	arrivals arrivals
	takeover takeover
	guard    limitGuard
	lines    lines
	ready    deliveryHeap // the firsts of lines that wait for a worker
	waiters  waiters      // and for a permit
	turn     orderedTurn
	notes    notes
	handover handover

	refused bool // by the gate, in this step
}

func newOrderedSource(r *runner) *orderedSource {
	s := &orderedSource{base: r.base, runner: r, notes: notes{base: r.base, writer: r.process.newToken()}, handover: handover{base: r.base}}
	s.company, s.guard = company{base: r.base}, limitGuard{base: r.base, runner: r}
	s.takeover = takeover{base: r.base, notes: &s.notes, known: map[string]Entry{}}
	s.turn = orderedTurn{bidder: bidder{base: r.base}, runner: r, notes: &s.notes}
	s.lines, s.ready.before = newLines(r.base, s.due), func(a, b *Delivery) bool { return a.Place.rank < b.Place.rank }
	return s
}

func (s *orderedSource) opened(carriesCount bool) *Channel {
	s.channel = &Channel{base: s.base}
	s.arrivals = arrivals{channel: s.channel, carriesCount: carriesCount}
	return s.channel
}

func (s *orderedSource) begin() { s.guard.begin() }

func (s *orderedSource) looked(l Look, _ bool) {
	s.company.looked(l.Consumers, s.channel)
	s.guard.looked(l)
}

func (s *orderedSource) receive(raw *amqp.Delivery, key Key) {
	d, first := s.channel.receive(raw, key), s.arrivals.count == 0
	d.Place = &Place{Key: key, returns: s.arrivals.note(raw, key, s.takeover.underWay)}
	s.guard.expecting = false
	if !s.takeover.underWay && (first && raw.Redelivered || d.Place.returns > 0 && s.takeover.stale()) {
		s.takeover.begin(d, first)
	}
	switch cause := s.guard.cause(raw, s.arrivals.carriesCount); {
	case cause != nil:
		d.Place.Key.Err, d.Place.guarded = cmp.Or(key.Err, cause), true
		s.lines.add(d)
		s.guard.add(d)
	case s.takeover.underWay:
		s.takeover.pending = append(s.takeover.pending, d)
	default:
		s.admit(d)
	}
}

func (s *orderedSource) admit(d *Delivery) {
	if s.takeover.recall(d); d.Place.Key.Err != nil {
		d.notBefore = time.Time{}
	}
	s.lines.add(d)
}

// due is for the first of a line, once its time has come.
func (s *orderedSource) due(d *Delivery) {
	if d.mark.role == waiting {
		if twin, park := s.obstacles(d); !twin && park == nil {
			s.turn.add(d)
			return
		}
	}
	s.ready.push(d)
}

// obstacles reports whether another run of d goes on, and why d is to be parked.
func (s *orderedSource) obstacles(d *Delivery) (twin bool, park error) {
	if twin, park = s.runner.past(d); d.mark.convicted() {
		park = errCrash
	}
	return twin, cmp.Or(d.Place.Key.Err, park)
}

// dispatching reports whether handlers may start. A breaker stops only that, and
// keeps the consumer.
func (s *orderedSource) dispatching() bool {
	return s.channel != nil && !s.handover.begun && s.runner.intake.open(&s.clock)
}

func (s *orderedSource) prepare() {
	s.refused = false
	for _, d := range s.takeover.release(!s.arrivals.uncounted) {
		s.admit(d)
	}
	s.lines.wake()
	if s.load.count > 0 {
		s.handover.review(s.lines.all())
	}
	in, h := &s.runner.intake, &s.handover
	h.begun = h.overdue || h.final || in.stopping || in.paused && s.window.size > 0 && !s.traits[0].KeepConsumer
	s.guard.step(!h.final && !h.forced)
	if d := s.turn.step(s.dispatching() && s.runner.mayStart()); d != nil {
		s.start(d, nil)
	}
}

func (s *orderedSource) wantsWorker() bool {
	return s.ready.Len()+len(s.waiters.due) > 0 && !s.refused && s.dispatching() && s.runner.mayStart() && s.findPermitted()
}

// findPermitted sets aside what the rate keeps waiting, and reports whether anything is left.
func (s *orderedSource) findPermitted() bool {
	for {
		if d := s.waiters.promote(); d != nil {
			s.ready.push(d)
		}
		if s.ready.Len() == 0 {
			return false
		}
		if d := s.ready.first(); s.waiters.admits(d) || d.Place.Key.Err != nil || d.mark.convicted() {
			return true
		}
		s.waiters.add(s.ready.pop())
	}
}

func (s *orderedSource) serve() {
	d := s.ready.first()
	switch twin, park := s.obstacles(d); {
	case twin:
		s.lines.delay(s.ready.pop(), s.NackDelay)
	case park != nil && s.Order.Block && d.Place.Key.Err == nil:
		s.holdUp(s.ready.pop())
		s.do(Action{Kind: Blocked, Delivery: d, Cause: park})
	case s.runner.enter(d):
		if park == nil {
			s.waiters.serve(d)
		}
		s.start(s.ready.pop(), park)
	default:
		s.refused = true
		return
	}
	s.waiters.pass(d)
}

// start gives d, which has its pass, a worker. If it may have killed a process, the
// note must name it before it runs.
func (s *orderedSource) start(d *Delivery, park error) {
	s.lines.begin(d)
	worker := s.runner.scheduler.take(0)
	if park != nil || d.mark.role == "" {
		s.runner.start(d, worker, park)
		return
	}
	s.runner.assign(d, worker)
	d.Place.noted = true
	s.notes.list(d)
	s.notes.update(func() {
		switch {
		case d.run.stage == idle: // it was interrupted
		case !s.dispatching() || gone(d):
			s.finished(d, Returned)
		default:
			d.run.started = s.now
			s.turn.started(d)
			s.do(Action{Kind: Run, Delivery: d})
		}
	})
}

func (s *orderedSource) holdUp(d *Delivery) { d.Place.since = cmp.Or(d.Place.since, s.now) }

func (s *orderedSource) held(d *Delivery) {
	s.handover.ran(d)
	s.holdUp(d)
	s.unnote(d)
}

// unnote is for a run whose handler has returned.
func (s *orderedSource) unnote(d *Delivery) {
	if s.turn.over(d); (d.Place.noted || d.mark.suspicious()) && !gone(d) {
		s.notes.update(nil)
	}
	d.Place.noted = false
}

func (s *orderedSource) finished(d *Delivery, outcome Outcome) {
	if outcome == Interrupted {
		s.handover.forced = true
	}
	if d.Place.guarded {
		if s.guard.finished(d, outcome) {
			s.lines.remove(d)
		}
		return
	}
	if d.run.stage != held && !d.run.lost {
		s.handover.ran(d)
	}
	s.unnote(d)
	s.runner.end(d, outcome)
	s.process.gate.leave(&d.pass)
	switch outcome {
	case Acked:
		d.Channel.answer(d, Ack)
	case Rejected:
		d.Channel.answer(d, Reject)
	case Nacked:
		d.notBefore = s.after(s.NackDelay)
		fallthrough
	case Postponed:
		if s.holdUp(d); s.runner.intake.probing() {
			s.lines.rankLast(d) // the breaker is to try another key
		}
	}
	if outcome.settles() && d.mark.suspicious() {
		// If the next of its key is a killer too, this one is not to come back.
		d.Channel.afterSync(func(bool) { s.lines.end(d, true) })
		return
	}
	s.lines.end(d, outcome.settles())
}

func (s *orderedSource) conclude() {
	c, h := s.channel, &s.handover
	if c == nil || c.closing {
		return
	}
	if in := &s.runner.intake; in.begun && (!in.paused || s.traits[0].KeepConsumer) && !h.begun && s.window.size == 0 && s.company.mayConsume() {
		s.window.change(c, s.Prefetch)
	}
	if h.begun && !h.final && c.active == 0 && !s.window.changing {
		// During a takeover the note is still the last consumer's.
		nothingToSay := c.load.count == 0 || s.takeover.underWay && c.load.count == len(s.takeover.pending)+len(s.guard.deliveries) && !s.takeover.trusted
		if h.final, h.noted = true, nothingToSay && !s.notes.outdated; !h.noted {
			s.notes.update(func() { h.noted = true })
		}
	}
	switch {
	case h.noted && !s.notes.writing:
		c.close()
		return
	case !s.notes.due():
	case h.final:
		s.notes.write(c, s.farewell(), !s.arrivals.shuffled && !h.forced)
	default:
		s.notes.write(c, append(s.notes.entries(), s.takeover.expected(true)...), false)
	}
	// Keys that wait may have left little of the prefetch to the others, and a crash may follow a note.
	starved := !s.Order.OneKey && s.ready.Len() == 0 && len(s.runner.scheduler.idle) > 0 && c.load.count+c.acks.waiting() >= s.Prefetch
	c.send(starved || h.begun || s.notes.writing || c.active == 0 && (s.refused || s.ready.Len() == 0 && c.lull()), s.window.size)
}

// known is all that has happened to the unsettled messages.
func (s *orderedSource) known() (entries []Entry) {
	for d := range s.lines.all() {
		if d.mark.suspicious() || !d.Place.Past.Last.IsZero() {
			entries = append(entries, entryOf(d))
		}
	}
	if s.takeover.underWay || s.arrivals.count == 0 {
		entries = append(entries, s.takeover.expected(false)...)
	}
	return entries
}

// farewell is for the last note. A killer that blocks its key gets another turn after
// a shutdown, which may be the deploy of a fix.
func (s *orderedSource) farewell() []Entry {
	entries := s.known()
	if s.Order.Block && s.runner.intake.stopping {
		for i := range entries {
			entries[i].Deaths = min(entries[i].Deaths, convictAfter-1)
		}
	}
	return entries
}

func (s *orderedSource) closed(c *Channel) {
	s.takeover.end(s.known())
	s.company.closed(c)
	s.channel, s.window = nil, window{}
	c.end() // which may yet make a delivery due
	s.lines.clear()
	s.ready.items = nil
	s.waiters.clear()
	s.turn.drop()
	s.guard.drop()
	s.notes.drop()
	s.handover.end()
}

func (s *orderedSource) ended() bool { return s.channel == nil }

func (s *orderedSource) shut() {
	if s.channel != nil {
		s.closed(s.channel)
	}
	s.guard.drop()
}

func (s *orderedSource) connected() bool   { return s.channel != nil }
func (s *orderedSource) consumer() *window { return &s.window }

// standby holds for others' queues too, which may well have a single active consumer.
func (s *orderedSource) standby() bool { return s.channel == nil || s.arrivals.count == 0 }

// hasWork leaves out keys that wait for a retry: a restart would not help them.
func (s *orderedSource) hasWork(inBroker bool) bool {
	if s.channel.closing { // nor one whose leader does not answer
		return false
	}
	return s.ready.Len() > 0 || s.lines.stuck() || inBroker && !s.standby() && s.load.count == 0
}

func (s *orderedSource) waitsForTracing() bool { return len(s.turn.waiting) > 0 }

func (s *orderedSource) describe(status *Status) {
	status.Tracing = status.Tracing || s.turn.holder != nil
	status.Order = Summarize(s.lines.statuses, s.Prefetch)
	status.Order.Consumers = s.company.consumers
}
