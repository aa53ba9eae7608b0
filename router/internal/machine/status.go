package machine

import (
	"iter"
	"slices"
	"time"

	"github.com/millrace-go/millrace"
)

// Status is a snapshot of a machine.
type Status struct {
	Stopping, Paused, Suspended bool
	Busy, Held                  int
	Tracing                     bool
	WaitingSince                time.Time // zero unless messages wait
	Order                       *millrace.OrderStatus
	Rate                        *millrace.RateStatus // lacks the settings
}

// Status describes the machine as of its last step.
func (m *Machine) Status() Status {
	r := &m.runner
	status := Status{
		Stopping: r.intake.stopping, Paused: r.intake.paused, Suspended: r.intake.probing(),
		Busy: m.base.Workers - len(r.scheduler.idle), Held: r.held, Tracing: m.waitsForTracing(), WaitingSince: m.progress.since,
	}
	for _, s := range m.sources {
		s.describe(&status)
	}
	if m.limiter != nil {
		status.Rate = m.limiter.status()
		status.Rate.Full = m.waitersFillPrefetch()
	}
	return status
}

// KeyStatus is a snapshot of one key of an ordered queue.
type KeyStatus struct {
	Key      string
	Messages int
	Since    time.Time // zero unless it waits
}

// Summarize adds the keys up.
func Summarize(keys iter.Seq[KeyStatus], prefetch int) *millrace.OrderStatus {
	s := &millrace.OrderStatus{Prefetch: prefetch}
	for k := range keys {
		s.Keys, s.Messages = s.Keys+1, s.Messages+k.Messages
		if k.Key != "" && (k.Messages > s.LargestMessages || k.Messages == s.LargestMessages && k.Key < s.LargestKey) {
			s.LargestKey, s.LargestMessages = k.Key, k.Messages
		}
		if k.Since.IsZero() {
			continue
		}
		s.WaitingKeys, s.WaitingMessages = s.WaitingKeys+1, s.WaitingMessages+k.Messages
		if s.OldestSince.IsZero() || k.Since.Before(s.OldestSince) {
			s.OldestKey, s.OldestSince = k.Key, k.Since
		}
	}
	return s
}

// Ready reports whether the source has a channel, and the consumer that it should have.
func (m *Machine) Ready(source int) bool {
	s := m.sources[source]
	return s.connected() && !s.consumer().changing
}

// waitsForTracing reports whether messages may be waiting for a suspect: at the
// gate, for the worker that it keeps, or to keep their order.
func (m *Machine) waitsForTracing() bool {
	return m.runner.stalled || slices.ContainsFunc(m.sources, source.waitsForTracing)
}

// waitsAsConfigured reports whether messages wait for a permit, or for their batch to fill.
func (m *Machine) waitsAsConfigured() bool {
	return m.limiter != nil && m.limiter.holdsUp() || m.gatherer != nil && m.gatherer.idles()
}

// hasWork reports whether messages wait, here or in the broker, that this machine
// should settle. No restart would help a source whose leader does not answer.
func (m *Machine) hasWork() bool {
	if !m.runner.intake.open(&m.base.clock) {
		return false
	}
	for i, s := range m.sources {
		if m.Ready(i) && s.hasWork(m.watchers[i].ready) {
			return true
		}
	}
	return len(m.runner.running) > m.runner.held
}

// progress is since when messages have waited without any being settled. A level
// that waits for a higher one is not stuck, so it covers all sources.
type progress struct{ since time.Time }

func (p *progress) made() { p.since = time.Time{} }

func (p *progress) note(now time.Time, waiting, excused bool) {
	switch {
	case !waiting || excused:
		p.since = time.Time{}
	case p.since.IsZero():
		p.since = now
	}
}
