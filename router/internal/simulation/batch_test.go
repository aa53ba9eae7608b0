package simulation

import (
	"slices"
	"time"

	"github.com/millrace-go/millrace/router/internal/machine"
)

// batch is the calls of the handler for one [machine.Batch]. Like package batch, it halves
// a call that fails as a whole.
type batch struct {
	*feed
	id       *machine.Batch
	parts    [][]*run // that are still to be called
	deadline time.Duration
}

func (p *process) gather(r *run) {
	r.gathered, r.joined, r.answer = true, p.elapsed, func(bool) { p.finish(r, machine.Returned) }
	r.feed.tell(func(m *machine.Machine) { m.Gathered(r.delivery, r.job.size) })
}

func (f *feed) runBatch(id *machine.Batch) {
	var members []*run
	for _, d := range id.Members {
		if r := f.waiting(d); r != nil {
			members = append(members, r)
		}
	}
	f.checkBatch(members)
	for _, r := range members {
		r.gathered, r.answer = false, nil
		f.called(r)
	}
	f.batches++
	b := &batch{feed: f, id: id, deadline: f.elapsed + machine.BatchPatience(f.workload.ConsumerTimeout)}
	b.call(members)
}

func (b *batch) call(members []*run) {
	var takes time.Duration
	for _, r := range members {
		takes = max(takes, r.job.takes)
	}
	b.after(takes, func() {
		members = slices.DeleteFunc(members, func(r *run) bool { return !b.live(r) })
		if i := slices.IndexFunc(members, func(r *run) bool { return r.job.kills }); i >= 0 {
			b.handled(members[i])
			return
		}
		if half := len(members) / 2; half > 0 && slices.ContainsFunc(members, func(r *run) bool { return r.job.spoils }) {
			b.seen.splits++
			b.parts, members = append(b.parts, members[half:], members[:half]), nil
		}
		last := len(b.parts) == 0
		if last {
			b.end()
		}
		for _, r := range members {
			if b.live(r) {
				b.handled(r)
			}
		}
		if !last {
			b.next()
		}
	})
}

func (b *batch) end() {
	b.batches--
	b.tell(func(m *machine.Machine) { m.BatchEnded(b.id) })
}

func (b *batch) next() {
	if len(b.parts) == 0 {
		b.end()
		return
	}
	part := b.parts[len(b.parts)-1]
	b.parts = b.parts[:len(b.parts)-1]
	b.admit(part, nil)
}

// admit gets each member of a part a permit, one after the other.
func (b *batch) admit(part, admitted []*run) {
	switch {
	case len(part) == 0 && len(admitted) == 0:
		b.next()
	case len(part) == 0:
		b.call(admitted)
	case !b.live(part[0]):
		b.admit(part[1:], admitted)
	case b.stopping || b.elapsed > b.deadline:
		b.finish(part[0], machine.Nacked)
		b.admit(part[1:], admitted)
	default:
		r := part[0]
		r.dropped = func() { b.admit(part[1:], admitted) }
		b.permit(r, func(permitted bool) {
			if r.dropped = nil; permitted {
				admitted = append(admitted, r)
			} else {
				b.finish(r, machine.Returned)
			}
			b.admit(part[1:], admitted)
		})
	}
}

// checkBatch is for one that leaves.
func (f *feed) checkBatch(members []*run) {
	load, bytes, keys := f.workload, 0, map[string]bool{}
	for _, r := range members {
		f.must(r.gathered, "protocol", "%s is in a batch that it has not joined", r.job.id)
		f.must(!f.channels[r.delivery.Channel].reported, "batch", "%s is in a batch, though the broker has it back", r.job.id)
		f.must(!r.job.keyed() || !keys[r.job.key], "batch", "a batch has the key of %s twice", r.job.id)
		bytes, keys[r.job.key] = bytes+r.job.size, true
	}
	f.must(len(members) <= load.Batch.Size, "batch", "a batch has %d members", len(members))
	f.must(len(members) <= 1 || bytes <= load.Batch.MaxBytes, "batch", "a batch has %d bytes", bytes)
	f.must(f.batches < load.Workers/load.Batch.Size, "batch", "%d batches run at once", f.batches+1)
	f.seen.batches++
	if len(members) == load.Batch.Size {
		f.seen.fullBatches++
	}
	if f.seen.calm() && !f.seen.operated && load.Order == nil && f.elapsed < load.ConsumerTimeout/2 {
		f.must(f.batchIsDue(), "early batch", "a batch leaves with %d members", len(members))
	}
}

// batchIsDue reports whether what has been gathered is enough, or has waited for long enough.
func (f *feed) batchIsDue() bool {
	b, n, bytes := f.workload.Batch, 0, 0
	for _, r := range f.runs {
		if r.feed != f || !r.gathered {
			continue
		}
		if n, bytes = n+1, bytes+r.job.size; n >= b.Size || bytes >= b.MaxBytes || f.elapsed-r.joined >= b.Wait {
			return true
		}
	}
	return false
}

// batching reports whether members of batches use up the prefetch of a channel.
func (f *feed) batching() bool {
	return slices.ContainsFunc(f.runs, func(r *run) bool { return r.feed == f }) && f.workload.Prefetch < f.workload.Workers
}

// checkGathered follows each step.
func (f *feed) checkGathered() {
	if load := f.workload; load.Batch != nil && f.batches < load.Workers/load.Batch.Size {
		f.must(!f.batchIsDue(), "late batch", "%s has a batch that is due, and room for it", f.name)
	}
}
