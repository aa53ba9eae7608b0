package simulation

import (
	"slices"
	"strconv"
	"time"

	"github.com/millrace-go/millrace/router/internal/machine"
)

const drainTimeout = 45 * time.Second

// process is one life of a replica. It has a feed for each workload, and runs their handlers.
type process struct {
	*world
	name    string
	replica int
	shared  *machine.Process
	feeds   []*feed

	runs      []*run
	abandoned int

	offline, stopping, ended bool
}

type run struct {
	feed     *feed
	delivery *machine.Delivery
	job      *job
	worker   int // 0 once its handler has returned

	called   bool
	answer   func(permitted bool) // while it waits for a permit or its batch
	dropped  func()               // is called if it ends while its batch waits for that
	gathered bool
	joined   time.Duration
}

func (w *world) start(replica int) {
	w.seen.processes++
	p := &process{world: w, name: "process" + strconv.Itoa(w.seen.processes), replica: replica}
	p.shared, w.processes[replica] = machine.NewProcess(p.name), p
	w.trace("%s starts", p.name)
	for _, load := range w.workloads {
		f := newFeed(p, load)
		p.feeds = append(p.feeds, f)
		for source := range load.work {
			f.open(source)
		}
	}
	w.after(w.latency(), func() { p.tellAll((*machine.Machine).Begin) })
	w.after(machine.LookEvery, p.watch)
}

func (p *process) tellAll(event func(*machine.Machine)) {
	for _, f := range p.feeds {
		f.tell(event)
	}
}

func (p *process) watch() {
	if !p.ended && !p.stopping {
		for _, f := range p.feeds {
			f.watch()
		}
		p.after(machine.LookEvery, p.watch)
	}
}

// handle runs d's handler, or parks it for a cause.
func (p *process) handle(f *feed, d *machine.Delivery, cause error) {
	j := p.jobs[d.Raw.MessageId]
	r := &run{feed: f, delivery: d, job: j, worker: d.Worker}
	if cause != nil {
		p.after(p.latency(), func() {
			if !p.ended {
				p.parked(j, cause)
				p.finish(r, machine.Acked)
			}
		})
		return
	}
	p.began(r)
	p.runs = append(p.runs, r)
	if load := f.workload; load.Rate == nil && load.Batch == nil {
		p.attempt(r)
	} else {
		p.after(0, func() { // a machine is told nothing during its step
			if p.live(r) {
				p.deduplicate(r)
			}
		})
	}
}

func (p *process) handled(r *run) {
	switch j := r.job; {
	case j.kills:
		j.deaths++
		p.must(j.deaths < 500, "turn", "%s is never convicted", j.id)
		p.die()
	case j.stumbles > 0:
		p.tryAgain(r)
	case j.nacks > 0:
		if j.nacks != forever {
			j.nacks--
		}
		p.finish(r, machine.Nacked)
	case j.rejects > 0:
		j.rejects--
		p.abandon(j.outlives)
		p.finish(r, machine.Rejected)
	case j.retries > 0:
		p.postpone(r)
	case j.held > 0 && (p.stopping || r.feed.channels[r.delivery.Channel].reported):
		p.finish(r, machine.Nacked)
	case j.held > 0:
		r.worker = 0
		r.feed.tell(func(m *machine.Machine) { m.Held(r.delivery) })
		p.after(j.held, func() {
			if p.live(r) {
				j.done = true
				p.finish(r, machine.Acked)
			}
		})
	default:
		j.done = true
		p.finish(r, machine.Acked)
	}
}

func (p *process) abandon(span time.Duration) {
	if span > 0 {
		returned := p.shared.Abandon()
		p.abandoned++
		p.after(span, func() {
			p.abandoned--
			returned()
		})
	}
}

func (p *process) finish(r *run, outcome machine.Outcome) {
	p.runs = slices.DeleteFunc(p.runs, func(other *run) bool { return other == r })
	r.feed.channels[r.delivery.Channel].settled[r.job] = outcome == machine.Acked
	p.trace("%s: %s ends with outcome %d", p.name, r.job.id, outcome)
	r.feed.tell(func(m *machine.Machine) { m.Finished(r.delivery, outcome) })
	if r.dropped != nil {
		p.after(0, r.dropped)
	}
}

// endHolds gives up the held messages of one channel, or with nil of all.
func (p *process) endHolds(c *machine.Channel) {
	for _, r := range slices.Clone(p.runs) {
		if r.worker == 0 && (c == nil || r.delivery.Channel == c) {
			p.finish(r, machine.Nacked)
		}
	}
}

// stop is a clean shutdown.
func (p *process) stop() {
	if p.ended || p.stopping {
		return
	}
	p.trace("%s stops", p.name)
	p.stopping, p.seen.operated = true, true
	p.tellAll((*machine.Machine).Stop)
	p.endHolds(nil)
	for _, f := range p.feeds {
		if f.link != nil {
			f.link.resign()
		}
	}
	p.after(drainTimeout, func() {
		if !p.ended {
			p.seen.interrupted += len(p.runs)
			p.runs = nil
			p.tellAll((*machine.Machine).Interrupt)
		}
	})
	if p.stopsWithin > 0 {
		p.after(p.stopsWithin, func() { p.must(p.ended, "shutdown", "that of %s takes over %v", p.name, p.stopsWithin) })
	}
	p.after(drainTimeout+4*machine.CopyTimeout, func() { p.must(p.ended, "hang", "the shutdown of %s does not end", p.name) })
}

func (p *process) exitIfDone() {
	if !slices.ContainsFunc(p.feeds, func(f *feed) bool { return !f.machine.Done() }) {
		p.exit(0)
	}
}

func (p *process) die() {
	if !p.ended {
		p.trace("%s dies", p.name)
		p.seen.deaths++
		notice := p.noticeDelay()
		if p.deathsAreSeen {
			notice = 0
		}
		p.exit(notice)
	}
}

func (p *process) exit(notice time.Duration) {
	p.sever(notice)
	p.ended = true
	if !p.over {
		p.after(p.between(100*time.Millisecond, 10*time.Second), func() { p.start(p.replica) })
	}
}

// cut takes the process off the network for a while.
func (p *process) cut(span time.Duration) {
	if p.ended || p.offline {
		return
	}
	p.trace("%s is cut off for %v", p.name, span)
	p.seen.cuts++
	p.offline = true
	p.after(span, func() { p.offline = false })
	severed := p.sever(p.noticeDelay())
	p.after(p.noticeDelay(), func() {
		for _, c := range severed {
			c.feed.tell(func(m *machine.Machine) { c.report(m, 0) })
		}
	})
}

// sever ends the process's connection. The broker notices that after a while.
func (p *process) sever(notice time.Duration) (severed []*channel) {
	for _, f := range p.feeds {
		if f.link != nil {
			f.link.sever(notice)
		}
		for _, c := range f.unreported() {
			p.losing(c)
			c.severed, severed = true, append(severed, c)
			p.after(notice+p.latency(), c.closeOnBroker)
		}
	}
	return severed
}
