package simulation

import (
	"slices"

	"github.com/millrace-go/millrace/router/internal/machine"
)

// The way of a run through the middlewares: the dedup store, the rate limit, and its batch.

// live reports whether the machine still waits for the end of r.
func (p *process) live(r *run) bool { return !p.ended && slices.Contains(p.runs, r) }

// deduplicate begins a run.
func (p *process) deduplicate(r *run) {
	load := r.feed.workload
	if load.store == 0 {
		p.attempt(r)
		return
	}
	p.after(p.between(load.store/2, load.store), func() {
		switch {
		case !p.live(r):
		case r.job.duplicate || r.job.done:
			p.seen.duplicates++
			p.inTime(r.job)
			r.job.done = true
			p.finish(r, machine.Acked)
		default:
			p.attempt(r)
		}
	})
}

func (p *process) attempt(r *run) {
	p.permit(r, func(permitted bool) {
		switch {
		case !permitted:
			p.finish(r, machine.Returned)
		case r.feed.workload.Batch != nil:
			p.gather(r)
		default:
			p.called(r)
			p.after(r.job.takes, func() {
				if p.live(r) {
					p.handled(r)
				}
			})
		}
	})
}

// permit waits for one, if there is a rate limit.
func (p *process) permit(r *run, then func(permitted bool)) {
	if r.feed.workload.Rate == nil {
		then(true)
		return
	}
	r.answer = then
	r.feed.tell(func(m *machine.Machine) { m.Attempting(r.delivery) })
}

// resume carries out a Permit or a Recall.
func (f *feed) resume(d *machine.Delivery, permitted bool) {
	r := f.waiting(d)
	if r == nil {
		return
	}
	then := r.answer
	if r.answer, r.gathered = nil, false; permitted {
		f.permitted(r)
	}
	f.after(0, func() {
		if f.live(r) {
			then(permitted)
		}
	})
}

// waiting returns the run that the machine answers. A shutdown may have given it up.
func (f *feed) waiting(d *machine.Delivery) *run {
	i := slices.IndexFunc(f.runs, func(r *run) bool { return r.delivery == d && r.answer != nil })
	if f.must(i >= 0 || f.stopping, "protocol", "%s is answered, and does not wait", d.Raw.MessageId); i < 0 {
		return nil
	}
	return f.runs[i]
}

// tryAgain is for a failed attempt whose retry keeps the worker.
func (p *process) tryAgain(r *run) {
	r.job.stumbles--
	p.after(p.latency(), func() {
		if p.live(r) {
			p.attempt(r)
		}
	})
}
