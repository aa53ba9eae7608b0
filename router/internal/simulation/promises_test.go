package simulation

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/router/internal/machine"
)

// The limits that the manual states.
const (
	calmStandstill  = 3 * machine.LookEvery
	worstStandstill = 2*machine.DefaultSolitude + 4*machine.LookEvery
	maxHeldBytes    = 256 << 20
	livenessAfter   = time.Minute
	parkAtReturns   = 17
	brokerLimit     = 20
)

// breach is the first promise that a history broke.
type breach struct{ promise, text string }

// tally counts what has happened.
type tally struct {
	processes, deaths, cuts, freezes, timeouts        int
	handedBack, interrupted, suspected, parked, bytes int
	standstill                                        time.Duration

	permits, duplicates, granters, requests int
	batches, fullBatches, splits            int
	operated                                bool // there has been a shutdown or a pause
}

// calm reports whether all so far were ordinary operations.
func (t *tally) calm() bool { return t.deaths+t.cuts+t.freezes+t.timeouts == 0 }

func (w *world) must(kept bool, promise, format string, args ...any) {
	if !kept && w.broken == nil {
		w.broken = &breach{promise, fmt.Sprintf("at %v: ", w.elapsed) + fmt.Sprintf(format, args...)}
	}
}

func (w *world) acked(j *job) {
	j.copies--
	w.must(j.previous == nil || j.previous.copies == 0 || !j.workload.SingleActive || j.workload.prefetches != nil || j.previous.returns >= brokerLimit-1, "repeat", "%s is acked before its predecessor", j.id)
	w.must(j.done || j.copies > 0 || j.workload.AtMostOnce, "loss", "the last copy of %s is acked, though no handler succeeded", j.id)
}

func (w *world) began(r *run) {
	f, j := r.feed, r.job
	j.starts++
	if f.idleSince = 0; j.copies > 1 || j.done { // a fault has doubled it
		w.deadline += j.takes + f.workload.delay()
	}
	w.must(r.worker >= 1 && r.worker <= f.workload.Workers, "workers", "%s has worker %d", j.id, r.worker)
	for _, other := range f.runs { // a retry of a second copy looks like a new message
		w.must(other.job != j || j.fails && j.copies > 1, "overlap", "%s runs twice at once in %s", j.id, f.name)
		w.must(other.feed != f || other.worker != r.worker, "workers", "%s and %s have one worker", j.id, other.job.id)
	}
	w.must(!j.done || !w.seen.calm(), "free", "%s runs again after it has succeeded", j.id)
	w.must(float64(j.starts) < 30+float64(w.replicas)*2*w.elapsed.Seconds(), "spin", "%s has run %d times", j.id, j.starts)
	if f.workload.SingleActive && w.seen.calm() {
		c := f.work[j.level]
		w.must(c != nil && len(c.queue.consumers) > 0 && c.queue.consumers[0].session == &c.session, "standby", "%s runs %s", f.name, j.id)
	}
	if f.workload.Order != nil {
		w.beganInOrder(r)
	}
	if f.workload.Serial && (f.workload.SingleActive || w.replicas == 1) && w.seen.calm() && f.workload.plain() {
		for _, earlier := range f.workload.jobs {
			w.must(earlier.at >= j.at || earlier.level != j.level || earlier.done, "order", "%s runs before %s", j.id, earlier.id)
		}
	}
}

// called is for a run that has got to its handler.
func (w *world) called(r *run) {
	j := r.job
	if j.attempts, j.calledAt = j.attempts+1, w.elapsed; r.called {
		return
	}
	r.called = true
	j.runs++
	w.must(j.runs == 1 || !j.workload.AtMostOnce && !w.runsOnce, "once", "%s runs again", j.id)
	w.inTime(j)
	w.must(!j.overlong() || w.seen.freezes+w.seen.cuts > 0 || j.runs <= 2*w.seen.processes+w.seen.deaths, "bound", "%s has outlasted the consumer timeout %d times", j.id, j.runs)
	w.must(!j.overlong() || j.runs < 200, "bound", "%s is never parked", j.id)
}

func (w *world) inTime(j *job) {
	w.must(j.within == 0 || w.elapsed-j.at <= j.within, "delay", "%s has waited for %v", j.id, w.elapsed-j.at)
}

func (w *world) suspected(j *job) {
	w.seen.suspected++
	w.must(!w.seen.calm(), "free", "%s is suspected, though no process has died", j.id)
}

// losing notes what is unacked on a channel that ends abruptly, while nothing else
// runs, or while a stuck leader keeps the end of a turn from being written down.
func (w *world) losing(c *channel) {
	for _, u := range c.session.unacked {
		j := w.jobs[u.id]
		if c.queue.frozen || c.feed.abandoned == 0 && !slices.ContainsFunc(c.feed.runs, func(r *run) bool { return r.job != j && r.worker != 0 }) {
			j.lostAlone++
		}
	}
}

func (w *world) parked(j *job, cause error) {
	w.seen.parked++
	j.done, j.parked = true, cause
	w.must(j.workload.Order == nil || !j.workload.Order.Block, "block", "%s is parked", j.id)
	w.convicted(j, cause)
}

func (w *world) convicted(j *job, cause error) {
	var permanent *millrace.PermanentError
	if errors.As(cause, &permanent) && permanent.Reason == millrace.ReasonCrash {
		w.must(j.lostAlone >= 2, "conviction", "%s is parked after %d deaths while it ran alone", j.id, j.lostAlone)
	} else {
		w.must(j.overlong() || j.returns >= parkAtReturns && j.workload.limited() && !w.seen.calm(), "conviction", "%s is parked: %v", j.id, cause)
	}
}

// timedOut allows a consumer timeout that only the jobs or the faults can have caused.
func (w *world) timedOut(c *channel) {
	w.trace("%s: %s times out", c.feed.name, c.queue.name)
	w.losing(c)
	limit := c.feed.workload.ConsumerTimeout
	long := slices.ContainsFunc(c.feed.workload.jobs, func(j *job) bool { return j.takes+j.held > limit/3 || j.blocked })
	w.must(long || c.feed.workload.Foreign && c.feed.workload.Rate == nil, "interruption", "%s runs into the consumer timeout", c.queue.name)
	w.seen.timeouts++
}

// checkFeed is called now and then.
func (w *world) checkFeed(f *feed) {
	busy, bytes := 0, 0
	for _, r := range f.runs {
		if r.feed == f && r.worker != 0 {
			busy++
		}
	}
	for _, c := range w.channels {
		for _, u := range c.session.unacked {
			if c.feed == f && !c.severed {
				bytes += cap(u.body)
			}
		}
	}
	w.seen.bytes = max(w.seen.bytes, bytes)
	w.must(bytes <= maxHeldBytes, "bound", "%s has %d MiB", f.name, bytes>>20)

	// Health excuses a stall by the timeouts of the attempts that run.
	status := f.machine.Status()
	stalled := !status.WaitingSince.IsZero() && w.now().Sub(status.WaitingSince) > livenessAfter
	w.must(!stalled || status.Busy+status.Held > 0 || !f.workload.plain() && (f.workload.Order == nil || f.abandoned > 0), "liveness", "%s looks stuck", f.name)
	if order := status.Order; order != nil {
		w.must(order.Keys <= order.Messages+len(f.runs)+f.abandoned+f.workload.Workers, "bound", "%s has %d keys for %d messages", f.name, order.Keys, order.Messages)
	}

	if busy == f.workload.Workers || !f.couldStart() {
		f.idleSince = 0
		return
	}
	if f.idleSince == 0 {
		f.idleSince = w.elapsed
	}
	// A turn doubles with each death after the second, three times at most.
	limit, idle := worstStandstill+machine.DefaultSolitude*(1<<min(max(w.seen.deaths+w.seen.cuts+w.seen.timeouts-2, 0), 3)-1), w.elapsed-f.idleSince
	if w.seen.calm() {
		limit = calmStandstill
	}
	w.seen.standstill = max(w.seen.standstill, idle)
	w.must(idle <= limit, "standstill", "%s has had an idle worker for %s for %v", f.name, f.workload.work[0].name, idle)
}

// couldStart reports whether the feed could get a message that has never run,
// and has no reason to leave it.
func (f *feed) couldStart() bool {
	load := f.workload
	if load.Order != nil {
		return f.couldStartInOrder()
	}
	if !load.passesHotKeys() || load.Batch != nil && f.batching() {
		return false
	}
	if load.Serial && (!f.seen.calm() || !load.plain()) || load.SingleActive && !load.plain() || f.seen.bytes > maxHeldBytes/2 {
		return false
	}
	isNew := func(m *stored) bool { return f.isNew(f.jobs[m.id]) }
	for source, c := range f.work {
		if c == nil || c.severed || c.queue.frozen || load.suspects[source].frozen {
			return false
		}
	}
	for source, c := range f.work {
		if load.SingleActive && (len(c.queue.consumers) == 0 || c.queue.consumers[0].session != &c.session) {
			continue
		}
		q := c.queue
		if slices.ContainsFunc(q.fresh, isNew) || slices.ContainsFunc(q.returned, isNew) || slices.ContainsFunc(load.suspects[source].fresh, isNew) ||
			slices.ContainsFunc(c.session.unacked, func(u *unacked) bool { return isNew(u.stored) }) {
			return true
		}
	}
	return false
}

// isNew reports whether j has never run, and could.
func (f *feed) isNew(j *job) bool {
	return j.runs == 0 && !j.done && f.hasPermit(j) && !slices.ContainsFunc(f.runs, func(r *run) bool { return r.job == j && r.gathered })
}

func (w *world) checkEnd() {
	for _, load := range w.workloads {
		w.checkPace(load)
		for _, j := range load.jobs {
			w.must(j.done || j.copies > 0 || load.AtMostOnce && !w.seen.calm(), "loss", "%s is gone", j.id)
			w.must(w.maxDeaths == 0 || j.deaths <= w.maxDeaths, "deaths", "%s has killed %d processes", j.id, j.deaths)
		}
	}
}
