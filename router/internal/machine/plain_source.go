package machine

import (
	"slices"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

const (
	// maxNacks is how often a message runs here before it goes back to the broker,
	// for another replica to try. The broker is not told of every nack, since it
	// counts each against the message.
	maxNacks = 20

	// lingerAfter is when a message that keeps being nacked makes way for others.
	lingerAfter = 5 * time.Second
)

// plainSource is a [source] without keys: any delivery may have any worker.
type plainSource struct {
	*base
	index   int
	runner  *runner
	rated   *ratedSource // nil without a Rate
	tracer  tracer
	rescuer rescuer
	keeper  keeper
	channel *Channel // nil while there is none
	window  window
	backlog backlog

	reviewAt time.Time // of the backlog's age
	refused  bool      // by the gate, in this step
}

func newPlainSource(r *runner, index int) *plainSource {
	s := &plainSource{base: r.base, index: index, runner: r}
	s.tracer.init(r, index)
	s.rescuer = rescuer{base: r.base, traits: &r.traits[index], runner: r, tracer: &s.tracer}
	s.keeper = keeper{base: r.base, traits: &r.traits[index], intake: &r.intake}
	return s
}

func (s *plainSource) opened(carriesCount bool) *Channel {
	s.channel, s.tracer.mover.carriesCount = &Channel{Source: s.index, base: s.base}, carriesCount
	return s.channel
}

func (s *plainSource) begin() {
	if in := &s.runner.intake; !in.paused && !in.stopping && !s.SingleActive {
		s.tracer.beginSorting()
	}
}

func (s *plainSource) looked(l Look, stranded bool) {
	if t := &s.tracer; l.Suspects > 0 && !t.queue.fetching && t.queue.relabel == nil {
		t.queue.depth = l.Suspects
		t.bouncing = stranded && s.consuming()
	} else if t.queue.depth == 0 {
		t.queue.closeIfIdle()
	}
	if !s.runner.intake.begun {
		s.begin()
	}
}

func (s *plainSource) consumer() *window { return &s.window }
func (s *plainSource) connected() bool   { return s.channel != nil }

func (s *plainSource) hasWork(inBroker bool) bool {
	return s.backlog.len() > len(s.backlog.postponed) || inBroker && !s.standby()
}

func (s *plainSource) waitsForTracing() bool {
	return s.tracer.refused || len(s.tracer.turn.waiting) > 0 || s.tracer.goesFirst()
}

func (s *plainSource) describe(status *Status) {
	status.Busy -= len(s.tracer.workers)
	status.Tracing = status.Tracing || s.tracer.turn.active()
}

func (s *plainSource) standby() bool {
	return s.SingleActive && (s.channel == nil || s.channel.acks.last == 0)
}

func (s *plainSource) consuming() bool {
	return s.channel != nil && !s.channel.closing && s.runner.intake.open(&s.clock)
}

func (s *plainSource) receive(raw *amqp.Delivery, key Key) {
	if s.standby() && s.HasSuspects {
		// What the last active consumer set aside comes first.
		s.tracer.bouncing, s.tracer.queue.depth = false, max(s.tracer.queue.depth, 1)
	}
	d := s.channel.receive(raw, key)
	d.generation, d.mark = s.window.generation, s.tracer.mover.markOf(raw, s.Sources[s.index].Queue)
	if s.rescuer.take(d) {
		return
	}
	if s.rated != nil && raw.Redelivered && s.tracer.mover.trusts(d) {
		d.mark = Mark{} // its permit may come when the trust is over
	}
	s.backlog.line.push(d)
}

// prepare begins a step.
func (s *plainSource) prepare() {
	s.refused, s.tracer.refused, s.tracer.allowed = false, false, s.consuming() && !s.standby()
	s.rescuer.step()
	s.tracer.step()
	s.backlog.admitPostponed(&s.clock)
	if len(s.backlog.twins) > 0 {
		s.backlog.admitTwins(s.process.repeats.ended.Load())
	}
	for d := s.backlog.nextNacked(s.base); d != nil; d = s.backlog.nextNacked(s.base) {
		if d.nacks >= maxNacks {
			s.handBack(d)
			s.tracer.mover.trust()
			continue
		}
		s.backlog.line.push(d)
	}
}

// next returns the delivery that is to get a worker now, or nil.
func (s *plainSource) next() (d *Delivery, park error) {
	if s.backlog.line.len()+len(s.backlog.waiters.due) == 0 || s.refused || !s.consuming() || !s.runner.mayStart() || s.tracer.goesFirst() || s.rescuer.busy() || s.Serial && s.window.yielding {
		return nil, nil
	}
	for d = s.backlog.head(); d != nil; d = s.backlog.head() {
		ended := s.process.repeats.ended.Load()
		twin, park := s.runner.past(d)
		if park == nil && s.tracer.mover.suspects(d) {
			park = s.tracer.mover.untraceable(d)
		}
		switch {
		case twin && !s.Serial:
			s.backlog.holdBack(ended)
			continue
		case twin || !s.reached(d.notBefore):
		case park == nil && !s.backlog.waiters.admits(d) && s.Serial:
			s.rated.limiter.await(d)
		case park == nil && !s.backlog.waiters.admits(d):
			s.rated.setAside(s.backlog.line.pop())
			continue
		case park == nil && s.tracer.mover.wants(d):
			if !s.tracer.queue.awaited() {
				return d, nil
			}
		case !s.tracer.mover.busy():
			return d, park
		}
		break
	}
	return nil, nil
}

func (s *plainSource) wantsWorker() bool {
	if s.tracer.wantsWorker() {
		return true
	}
	d, _ := s.next()
	return d != nil
}

// serve uses an idle worker, if the gate lets it.
func (s *plainSource) serve() {
	if s.tracer.wantsWorker() {
		s.tracer.workers = append(s.tracer.workers, s.runner.scheduler.take(s.index))
		s.tracer.step()
		return
	}
	d, park := s.next()
	if s.refused = d == nil || !s.runner.enter(d); s.refused {
		return
	}
	if s.backlog.line.pop(); park == nil {
		s.backlog.waiters.serve(d)
	}
	s.backlog.waiters.pass(d)
	s.window.served(s.base, d)
	switch worker := s.runner.scheduler.take(s.index); {
	case park == nil && s.tracer.mover.wants(d):
		s.tracer.move(d, worker, func() { s.requeue(d) })
	case s.AtMostOnce:
		s.ackAhead(d, worker)
	default:
		s.runner.start(d, worker, park)
	}
}

func (s *plainSource) ackAhead(d *Delivery, worker int) {
	d.AckedAhead = true
	s.runner.assign(d, worker)
	d.Channel.answer(d, Ack)
	d.Channel.afterSync(func(ok bool) {
		switch {
		case d.run.stage == idle: // it was interrupted
		case ok:
			s.do(Action{Kind: Run, Delivery: d})
		default:
			s.finished(d, Returned) // it may come again, or not
		}
	})
}

// requeue gives d its place in the line back.
func (s *plainSource) requeue(d *Delivery) {
	if d.Channel == s.channel && !s.channel.closing {
		s.backlog.line.insert(d)
	}
}

// linger lets the window make way for other deliveries.
func (s *plainSource) linger(d *Delivery) {
	if !d.lingering && d.tag != 0 && d.Channel == s.channel && d.generation == s.window.generation {
		d.lingering = true
		s.window.lingering++
	}
}

func (s *plainSource) answer(d *Delivery, kind Kind) {
	if d.lingering && d.Channel == s.channel && d.generation == s.window.generation {
		s.window.lingering--
	}
	d.lingering = false
	d.Channel.answer(d, kind)
}

func (s *plainSource) handBack(deliveries ...*Delivery) {
	for _, d := range deliveries {
		s.answer(d, Requeue)
	}
}

func (s *plainSource) held(d *Delivery) { s.linger(d) }

func (s *plainSource) finished(d *Delivery, outcome Outcome) {
	if d.Channel.Suspects {
		s.tracer.turn.finished(d, outcome)
		return
	}
	s.runner.end(d, outcome)
	s.process.gate.leave(&d.pass)
	switch {
	case d.AckedAhead:
		if outcome != Acked {
			s.do(Action{Kind: Dropped, Delivery: d})
		}
	case outcome == Acked:
		if s.answer(d, Ack); d.nacks > 0 {
			s.backlog.recovered(s.base)
		}
	case outcome == Rejected:
		s.answer(d, Reject)
	case d.Channel != s.channel:
	case outcome == Declined:
		s.handBack(d)
	case outcome == Postponed:
		s.backlog.postponed = append(s.backlog.postponed, d)
		s.linger(d)
	case outcome == Returned && s.overdue(d) && !s.Serial && s.consuming(): // or it might start, and wait, again and again
		s.handBack(d)
		s.tracer.mover.trust()
	case outcome != Nacked:
		s.requeue(d) // to go back with the rest, in order
	case s.Serial:
		d.nacks, d.notBefore = d.nacks+1, s.after(s.NackDelay)
		s.requeue(d)
	default:
		d.nacks++
		s.backlog.delay(d, s.base)
		if s.Patient || d.Raw.Redelivered || s.now.Sub(d.arrived) >= lingerAfter {
			s.linger(d)
		}
	}
}

// conclude ends a step: it adjusts the prefetch, and sends answers.
func (s *plainSource) conclude() {
	open := s.consuming()
	if suspects := s.tracer.queue.channel; suspects != nil && !suspects.closing {
		if suspects.send(true, 0); !open {
			s.tracer.queue.closeIfIdle()
		}
	}
	c := s.channel
	if c == nil || c.closing {
		return
	}
	if open {
		s.keepFresh()
	}
	s.adjustWindow(open)
	if surplus := s.keeper.surplus(&s.backlog, &s.window, open); len(surplus) > 0 {
		s.handBack(surplus...)
		s.tracer.mover.trust()
	}

	// A running message may yet come back, and must go ahead of these.
	if s.window.closed() && s.backlog.len() > 0 && (!s.Serial || c.active == 0) {
		all := s.backlog.takeAll()
		if s.rated != nil && open && !s.window.starved {
			s.rated.handingBack(all)
		}
		if s.handBack(all...); !open || s.Rate != nil {
			s.tracer.mover.trust()
		}
		s.process.wake() // a window that has yielded may open again
	}
	// The next single active consumer starts when this one cancels, so it closes
	// instead. That returns the backlog in order, after all that was begun here.
	handOver := s.SingleActive && !open && s.window.size > 0 && !s.keeper.fixed()
	if (handOver || s.runner.intake.stopping) && c.runs == 0 && !s.window.changing && s.tracer.settled() {
		c.close()
		return
	}
	c.send(c.active == 0 && (s.refused || s.backlog.line.len() == 0 && c.lull()), s.window.size)
}

func (s *plainSource) adjustWindow(open bool) {
	w, size := &s.window, 0
	if open {
		size = w.wanted(&s.Config, s.runner.intake.probing())
	}
	if size = s.keeper.size(w, size); s.Serial && w.size == 0 && s.backlog.len()+s.channel.active > 0 {
		return // more than a prefetch could not come back in order
	}
	if w.changing || s.SingleActive && w.size > 0 || s.keeper.fixed() && w.size > 0 || size == w.size && !w.clogged(&s.Config, s.load) {
		return
	}
	w.change(s.channel, size)
}

// keepFresh hands back what would otherwise wait here until the broker's consumer
// timeout closes the channel.
func (s *plainSource) keepFresh() {
	// Others' queues may drop what comes back too often. Under a Rate, waiting would cost as many returns.
	if s.Foreign && (s.Rate == nil || s.traits[s.index].KeepConsumer) {
		return
	}
	if s.window.pace.slowed(&s.clock, s.channel.load) && s.backlog.line.len() > s.Prefetch {
		s.window.yielding = true // other replicas may have workers
	}
	switch {
	case s.SingleActive, s.rated != nil && s.rated.awaitsDistantPermit():
	case s.Foreign:
		s.window.watchRank(&s.clock, s.backlog.len() > 0, foremost, s.Prefetch)
	default:
		s.window.watchRank(&s.clock, s.backlog.len() > 0, s.runner.scheduler.rankOf(s.index), s.Prefetch)
	}
	if s.backlog.len() == 0 || !s.reached(s.reviewAt) {
		return
	}
	s.reviewAt = s.after(s.ConsumerTimeout / 20)
	s.reached(s.reviewAt)
	maxWait := s.maxWait(s.runner.longestRun())
	switch {
	case !slices.ContainsFunc(s.backlog.all(), func(d *Delivery) bool { return s.now.Sub(d.arrived) >= maxWait }):
	case s.SingleActive:
		if s.handBack(s.backlog.takeAll()...); s.rated != nil {
			s.tracer.mover.trust()
		}
	default:
		s.window.yielding = true
	}
}

// maxWait leaves what waits the time to run for as long as any has.
func (s *plainSource) maxWait(longest time.Duration) time.Duration {
	limit := s.ConsumerTimeout
	return min(max(limit*17/20-longest, limit/20), limit/2)
}

func (s *plainSource) overdue(d *Delivery) bool {
	return s.now.Sub(d.arrived) >= s.maxWait(s.runner.longest)
}

func (s *plainSource) ended() bool { return s.channel == nil && s.tracer.queue.channel == nil }

func (s *plainSource) shut() {
	if s.channel != nil {
		s.closed(s.channel)
	}
	s.tracer.shut()
}

func (s *plainSource) closed(c *Channel) {
	if c.Suspects {
		s.tracer.queue.closed()
		return
	}
	s.channel, s.window, s.tracer.bouncing, s.reviewAt = nil, window{}, false, time.Time{}
	s.backlog.clear()
	if s.rescuer.drop(); c.acks.last > 0 {
		s.tracer.mover.trust()
	}
	c.end()
}
