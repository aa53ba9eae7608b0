package simulation

import (
	"maps"
	"slices"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/router/internal/machine"
)

// feed drives one machine, as package consume does.
type feed struct {
	*process
	workload *workload
	machine  *machine.Machine
	channels map[*machine.Channel]*channel
	work     []*channel // by source; nil while there is none

	alarm     time.Time
	woken     bool
	actions   int
	outliving map[string]int // abandoned handlers, by key
	idleSince time.Duration  // 0 unless a worker is idle while a message waits

	own              meter       // of a rate that is not shared
	link             *permitLink // nil unless it is
	permits, batches int         // so far, and that run
}

func newFeed(p *process, w *workload) *feed {
	f := &feed{process: p, workload: w, outliving: map[string]int{}, channels: map[*machine.Channel]*channel{}, work: make([]*channel, len(w.work))}
	config := w.Config
	if w.prefetches != nil {
		config.Prefetch = w.prefetches[p.replica]
	}
	f.machine = machine.New(config, p.shared, func() {
		if !f.woken {
			f.woken = true
			f.after(0, func() { f.tell(func(*machine.Machine) { f.woken = false }) })
		}
	})
	if w.dropsAtLimit {
		f.machine.Learn(0, machine.Traits{Counted: true, Limit: brokerLimit})
	}
	if w.limit != nil {
		f.link = newPermitLink(f)
	}
	return f
}

func (f *feed) tell(event func(*machine.Machine)) {
	if f.ended {
		return
	}
	m := f.machine
	m.At(f.now())
	event(m)
	for _, a := range m.Step() {
		f.perform(a)
	}
	f.checkGathered()
	if alarm := m.Alarm(); !alarm.IsZero() && (f.alarm.IsZero() || alarm.Before(f.alarm)) {
		f.must(alarm.After(f.now()), "spin", "the alarm is in the past")
		f.alarm = alarm
		f.after(alarm.Sub(f.now()), func() {
			if f.alarm.Equal(alarm) {
				f.tell(func(*machine.Machine) { f.alarm = time.Time{} })
			}
		})
	}
	if m.Done() {
		f.exitIfDone()
	}
}

func (f *feed) perform(a machine.Action) {
	f.actions++
	f.traceAction(f, a)
	switch a.Kind {
	case machine.Open:
		if c := f.newChannel(a.Channel, f.workload.suspects[a.Channel.Source]); f.offline {
			c.severed = true
			f.after(f.latency(), func() { f.tell(func(m *machine.Machine) { c.report(m, 0) }) })
		}
	case machine.Run, machine.Park:
		f.must(!f.channels[a.Delivery.Channel].reported, "protocol", "a run begins on a channel that has closed")
		f.handle(f, a.Delivery, a.Cause)
	case machine.Copy:
		f.copy(a)
	case machine.Permit, machine.Recall:
		f.resume(a.Delivery, a.Kind == machine.Permit)
	case machine.RunBatch:
		f.runBatch(a.Batch)
	case machine.Ask:
		f.link.ask(a.Key, a.Count)
	case machine.Read:
		f.readNote(a.Channel)
	case machine.Write:
		f.writeNote(a.Note)
	case machine.Blocked:
		f.blocked(f.jobs[a.Delivery.Raw.MessageId], a.Cause)
	case machine.AtRisk:
		f.must(!f.workload.SingleActive || f.workload.limited(), "false alarm", "%v", a.Cause)
	case machine.Suspected:
		f.suspected(f.jobs[a.Delivery.Raw.MessageId])
	case machine.Dropped:
		f.jobs[a.Delivery.Raw.MessageId].done = true
	default:
		c := f.channels[a.Channel]
		f.must(!c.reported, "protocol", "action %d on a channel that has closed", a.Kind)
		f.must(f.workload.Order == nil || a.Kind != machine.Requeue, "protocol", "an ordered queue gets a nack")
		c.post(a)
	}
}

// copy may arrive though it is reported as failed.
func (f *feed) copy(a machine.Action) {
	d, source, reported := a.Delivery, a.Delivery.Channel.Source, false
	report := func(ok bool) {
		if !reported {
			reported = true
			f.tell(func(m *machine.Machine) { m.Copied(d, ok) })
		}
	}
	f.must(!f.noCopies, "free", "%s is set aside", d.Raw.MessageId)
	md := map[string]string{millrace.HeaderWorkQueue: f.workload.work[source].name}
	if a.Mark != nil {
		a.Mark.Stamp(md)
	}
	headers := amqp.Table{}
	for key, value := range md {
		headers[key] = value
	}
	to := f.workload.suspects[source]
	if a.ToWork {
		to = f.workload.work[source]
	}
	f.after(machine.CopyTimeout, func() { report(false) })
	f.after(f.latency(), func() {
		if f.ended || f.offline {
			return
		}
		f.afterThaw(to, func() {
			f.publish(to, f.jobs[d.Raw.MessageId], headers)
			f.after(f.latency(), func() { report(!f.offline) })
		})
	})
}

// open gives the source a work channel, as soon as it can.
func (f *feed) open(source int) {
	if f.ended || f.stopping {
		return
	}
	if f.offline {
		f.after(time.Second, func() { f.open(source) })
		return
	}
	f.look(source)
	f.tell(func(m *machine.Machine) {
		f.work[source] = f.newChannel(m.Opened(source, f.carriesCount), f.workload.work[source])
	})
}

// lost follows the report of a channel's end.
func (f *feed) lost(c *channel) {
	f.after(0, func() { f.endHolds(c.id) })
	if f.workload.Order != nil && f.oneIn(2) { // else they ignore their contexts
		f.after(f.latency(), func() { f.cancelRuns(c.id) })
	}
	if source := c.id.Source; !c.id.Suspects {
		f.work[source] = nil
		f.after(f.between(0, 200*time.Millisecond), func() { f.open(source) })
	}
}

// look gets zeros from a queue whose leader is slow.
func (f *feed) look(source int) {
	var l machine.Look
	if q := f.workload.work[source]; !q.frozen {
		l.Messages, l.Consumers = q.depth(), len(q.consumers)
	}
	if q := f.workload.suspects[source]; !q.frozen {
		l.Suspects = q.depth()
	}
	f.tell(func(m *machine.Machine) {
		forgotten := m.Looked(source, l)
		f.must(!forgotten, "slow answer", "a consumer is taken for lost")
	})
}

func (f *feed) watch() {
	if !f.woken && !f.alarm.Equal(f.now()) {
		before := f.actions
		f.tell(func(*machine.Machine) {})
		f.must(f.actions == before, "hang", "%s had something to do, and did not ask for a step", f.name)
	}
	for source, c := range f.work {
		if c != nil && !c.severed && !c.closed() && (f.workload.HasSuspects || f.workload.Rate != nil) {
			f.look(source)
		}
	}
	f.checkFeed(f)
}

// unreported are its channels that the machine takes for open, oldest first.
func (f *feed) unreported() []*channel {
	open := slices.DeleteFunc(slices.Collect(maps.Values(f.channels)), func(c *channel) bool { return c.reported })
	slices.SortFunc(open, func(a, b *channel) int { return a.number - b.number })
	return open
}
