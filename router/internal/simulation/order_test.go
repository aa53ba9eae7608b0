package simulation

import (
	"slices"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/router/internal/machine"
)

// keyed reports whether j has to keep an order.
func (j *job) keyed() bool {
	return j.workload.Order != nil && (j.key != "" || j.workload.Order.OneKey)
}

// line is for a job that is being published.
func (w *workload) line(j *job) {
	if j.keyed() {
		j.previous, w.last[j.key] = w.last[j.key], j
	}
}

// beganInOrder checks the promise. It holds through every fault.
func (w *world) beganInOrder(r *run) {
	f, j := r.feed, r.job
	if f.workload.SingleActive || w.replicas == 1 && (w.seen.calm() || w.seen.processes == 1 && w.seen.freezes == 0) {
		w.must(j.previous == nil || j.previous.done, "order", "%s starts before its predecessor has succeeded or been parked", j.id)
		// Nor does a repeat skip one.
		for _, u := range f.channels[r.delivery.Channel].session.unacked {
			w.must(w.jobs[u.id] != j.previous || f.channels[r.delivery.Channel].settled[j.previous], "order", "%s starts ahead of the repeat of %s", j.id, u.id)
		}
	}
	if j.keyed() {
		w.must(f.outliving[j.key] == 0, "overlap", "%s starts beside an abandoned handler of its key", j.id)
		for _, other := range f.runs {
			w.must(other.feed != f || other.job.key != j.key, "overlap", "%s starts beside %s", j.id, other.job.id)
		}
	}
	if w.seen.calm() && w.seen.interrupted == 0 && f.workload.SingleActive && f.workload.prefetches == nil {
		w.must(r.delivery.Place.Past.Failed == j.failed, "attempts", "%s has failed %d times, not %d", j.id, j.failed, r.delivery.Place.Past.Failed)
		w.must(w.elapsed >= j.due, "attempts", "%s is retried %v early", j.id, j.due-w.elapsed)
	}
}

func (w *workload) limited() bool { return w.dropsAtLimit || w.Order != nil && w.Order.Limited }

// withinLimit stands in for the broker's default delivery limit, which the model lacks.
func (w *world) withinLimit(raw *amqp.Delivery) {
	if j := w.jobs[raw.MessageId]; j.workload.limited() {
		count, _ := raw.Headers["x-delivery-count"].(int64)
		j.returns = int(count)
		w.must(j.returns <= brokerLimit || j.done, "loss", "the broker drops %s", j.id)
	}
}

// blocked is for a job that would have been parked. Its fault is then cured, and deployed.
func (w *world) blocked(j *job, cause error) {
	w.convicted(j, cause)
	w.must(j.workload.Order.Block, "block", "%s holds up its key", j.id)
	if !j.blocked {
		j.blocked, w.deadline = true, w.deadline+2*time.Hour
		w.after(time.Hour, func() { w.deployFix(j) })
	}
}

func (w *world) deployFix(j *job) {
	if j.kills, j.takes = false, time.Second; j.copies > 0 && w.broken == nil {
		for _, p := range w.processes {
			p.stop()
		}
		w.after(20*time.Minute, func() { w.deployFix(j) })
	}
}

// couldStartInOrder reports whether the feed has a message that has never run, and is
// the first of its key.
func (f *feed) couldStartInOrder() bool {
	c := f.work[0]
	// What comes back from other consumers goes first, and a handover waits for the handlers that run.
	if c == nil || c.severed || c.queue.frozen || !f.workload.SingleActive && f.replicas > 1 || slices.ContainsFunc(f.workload.jobs, func(j *job) bool { return j.takes > time.Minute }) {
		return false
	}
	taken := map[string]bool{}
	for _, r := range f.runs {
		taken[r.job.key] = taken[r.job.key] || r.feed == f
	}
	return slices.ContainsFunc(c.session.unacked, func(u *unacked) bool {
		j := f.jobs[u.id]
		first := !j.keyed() || !taken[j.key] && f.outliving[j.key] == 0
		taken[j.key] = true
		return first && f.isNew(j) && !f.workload.suspects[0].frozen
	})
}

func (p *process) postpone(r *run) {
	f, j := r.feed, r.job
	j.retries, j.failed, j.due = j.retries-1, j.failed+1, p.elapsed+j.wait
	if p.abandon(j.outlives); j.outlives > 0 {
		f.tell(func(m *machine.Machine) {
			returned := m.Abandoned(r.delivery)
			f.outliving[j.key]++
			p.after(j.outlives, func() {
				f.outliving[j.key]--
				f.tell(returned)
			})
		})
	}
	past := r.delivery.Place.Past
	f.tell(func(m *machine.Machine) { m.Postpone(r.delivery, j.wait, past.Failing(past.Failed+1, p.now())) })
	p.finish(r, machine.Postponed)
}

// cancelRuns ends the handlers of a channel that has closed.
func (p *process) cancelRuns(c *machine.Channel) {
	for _, r := range slices.Clone(p.runs) {
		if r.delivery.Channel == c && !p.ended {
			p.finish(r, machine.Nacked)
		}
	}
}

// The notes queue has the leader of the suspects queue.

func (f *feed) readNote(c *machine.Channel) {
	f.after(f.latency(), func() {
		f.afterThaw(f.workload.suspects[0], func() {
			notes := slices.Clone(f.workload.notes)
			f.after(f.latency(), func() { f.tell(func(m *machine.Machine) { m.NoteRead(c, notes) }) })
		})
	})
}

// writeNote may arrive though it is reported as failed.
func (f *feed) writeNote(note *machine.Note) {
	reported := false
	report := func(ok bool) {
		if !reported {
			reported = true
			f.tell(func(m *machine.Machine) { m.NoteWritten(ok) })
		}
	}
	f.must(!f.noCopies || !slices.ContainsFunc(note.Messages, func(e machine.Entry) bool { return e.Running }), "free", "runs are noted after a handover in good order")
	f.after(machine.CopyTimeout, func() { report(false) })
	f.after(f.latency(), func() {
		if !f.ended && !f.offline {
			f.afterThaw(f.workload.suspects[0], func() {
				load := f.workload
				load.notes = slices.DeleteFunc(load.notes, func(old *machine.Note) bool { return load.SingleActive || old.Writer == note.Writer })
				load.notes = append(load.notes[max(len(load.notes)-31, 0):], note)
				f.after(f.latency(), func() { report(!f.offline) })
			})
		}
	})
}
