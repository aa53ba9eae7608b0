package simulation

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/router/internal/machine"
)

// world is one history.
type world struct {
	clock
	dice
	scenario
	log func(line string) // may be nil

	jobs      map[string]*job
	processes []*process // by replica
	channels  []*channel // that are open on the broker
	thawing   map[*queue][]func()

	seen     tally
	deadline time.Duration // for every job to be settled
	over     bool          // every job is settled, and the processes stop
	broken   *breach
}

// dice makes every choice of a history.
type dice struct{ *rand.Rand }

func (d dice) between(low, high time.Duration) time.Duration {
	return low + time.Duration(d.Int64N(int64(high-low)+1))
}

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

func pick[T any](d dice, from ...T) T { return from[d.IntN(len(from))] }

func (d dice) latency() time.Duration {
	if d.oneIn(50) {
		return d.between(0, 100*time.Millisecond)
	}
	return d.between(100*time.Microsecond, 2*time.Millisecond)
}

// noticeDelay is how long one side takes to notice that the other is gone: no
// time, or until heartbeats are missed.
func (d dice) noticeDelay() time.Duration {
	if d.oneIn(5) {
		return d.between(0, 20*time.Second)
	}
	return 0
}

// play runs the history that write makes of the seed.
func play(write func(dice) scenario, seed uint64, log func(string)) *world {
	d := dice{rand.New(rand.NewPCG(seed, 0))}
	w := &world{dice: d, scenario: write(d), log: log, jobs: map[string]*job{}, thawing: map[*queue][]func(){}}
	w.deadline = w.plan()
	w.after(time.Second, w.tick)
	for steps, second := 0, time.Duration(0); w.broken == nil && len(w.events) > 0; steps++ {
		if w.runNext(); w.elapsed-second > time.Second {
			steps, second = 0, w.elapsed
		}
		w.must(steps < 50_000, "spin", "too many events in one second")
		if w.elapsed > w.deadline && !w.over {
			w.must(false, "turn", "these are never settled: %v", w.unsettled())
		}
	}
	w.checkEnd()
	return w
}

// plan returns a time by which everything should long be settled.
func (w *world) plan() (deadline time.Duration) {
	for _, load := range w.workloads {
		w.trace("%+v, order %+v, rate %+v, batch %+v, store %v", load.Config, load.Order, load.Rate, load.Batch, load.store)
		for _, source := range load.Sources {
			work := &queue{name: source.Queue, quorum: load.Counted, singleActive: load.SingleActive, carriesCount: w.carriesCount}
			load.work = append(load.work, work)
			load.suspects = append(load.suspects, &queue{name: source.Queue + ".suspects", quorum: load.Counted})
		}
		if load.Rate != nil && load.Rate.Shared {
			load.limit = &sharedLimit{queue: queue{name: "limit", quorum: true, singleActive: true}, askers: map[string]*permitLink{}}
		}
		for _, j := range load.jobs {
			j.id, j.workload = "job"+strconv.Itoa(len(w.jobs)), load
			w.jobs[j.id] = j
			w.lastPlanned, deadline = max(w.lastPlanned, j.at), deadline+j.budget()
			w.after(j.at, func() {
				w.trace("%s is published: key %q, tenant %q, takes %v, kills %t, nacks %d, rejects %d, held %v", j.id, j.key, j.tenant, j.takes, j.kills, j.nacks, j.rejects, j.held)
				load.line(j)
				w.publish(load.work[j.level], j, nil)
			})
		}
	}
	w.processes = make([]*process, w.replicas)
	for replica := range w.replicas {
		w.after(w.between(0, time.Second), func() { w.start(replica) })
	}
	for _, f := range w.faults {
		w.lastPlanned = max(w.lastPlanned, f.at)
		w.after(time.Second+f.at, func() { f.strike(w) })
	}
	return w.lastPlanned + deadline + time.Hour
}

func (w *world) publish(q *queue, j *job, headers amqp.Table) {
	j.copies++
	w.must(j.copies <= 4+w.replicas+w.seen.deaths/4+w.seen.cuts+30*w.seen.freezes, "bound", "%s has %d copies", j.id, j.copies)
	q.publish(&stored{id: j.id, body: j.body(), headers: headers})
}

// tick is the broker's timer, and ends the history once all is settled.
func (w *world) tick() {
	w.channels = slices.DeleteFunc(w.channels, (*channel).closed)
	for _, c := range w.channels {
		c.checkTimeout()
	}
	if w.elapsed < w.lastPlanned+2*time.Second || len(w.unsettled()) > 0 || slices.ContainsFunc(w.processes, func(p *process) bool { return p.ended }) {
		w.after(20*time.Second, w.tick)
		return
	}
	w.over = true
	for _, p := range w.processes {
		p.stop()
	}
}

func (w *world) unsettled() (ids []string) {
	for _, load := range w.workloads {
		for _, j := range load.jobs {
			if j.copies > 0 && j.nacks != forever {
				ids = append(ids, j.id)
			}
		}
	}
	return ids
}

// freeze makes the queue's leader slow.
func (w *world) freeze(q *queue, span time.Duration) {
	if q.frozen {
		return
	}
	w.trace("the leader of %s stops for %v", q.name, span)
	w.seen.freezes++
	q.frozen = true
	w.after(span, func() {
		waiting := w.thawing[q]
		q.frozen, w.thawing[q] = false, nil
		for _, do := range waiting {
			do()
		}
		q.dispatch()
	})
}

func (w *world) afterThaw(q *queue, do func()) {
	if q.frozen {
		w.thawing[q] = append(w.thawing[q], do)
	} else {
		do()
	}
}

func (w *world) trace(format string, args ...any) {
	if w.log != nil {
		w.log(fmt.Sprintf("%12.4f ", w.elapsed.Seconds()) + fmt.Sprintf(format, args...))
	}
}

var kindNames = [...]string{"open", "consume", "ack", "requeue", "reject", "sync", "fetch", "close", "run", "park", "copy", "permit", "recall", "run batch", "ask", "read", "write", "suspected", "dropped", "blocked", "at risk"}

func (w *world) traceAction(f *feed, a machine.Action) {
	switch {
	case w.log == nil:
	case a.Note != nil:
		w.trace("%s: write %+v", f.name, *a.Note)
	case a.Kind == machine.Ask:
		w.trace("%s: ask for %d of key %d", f.name, a.Count, a.Key)
	case a.Batch != nil:
		var ids []string
		for _, d := range a.Batch.Members {
			ids = append(ids, d.Raw.MessageId)
		}
		w.trace("%s: run batch %v", f.name, ids)
	case a.Delivery != nil:
		raw := &a.Delivery.Raw
		w.trace("%s: %s %s, redelivered %t %v, with %+v", f.name, kindNames[a.Kind], raw.MessageId, raw.Redelivered, raw.Headers, a.Mark)
	default:
		w.trace("%s: %s on %s, suspects %t, tag %d, window %d", f.name, kindNames[a.Kind],
			f.workload.Sources[a.Channel.Source].Queue, a.Channel.Suspects, a.Tag, a.Window)
	}
}
