package health

import (
	"fmt"
	"maps"
	"runtime"
	"runtime/metrics"
	"slices"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// minAttempts is how many it takes for an error rate to mean anything.
const minAttempts = 20

// Report makes every check. It asks the broker and the database nothing.
func (m *Monitor) Report() Report {
	heap := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(heap)
	r := Report{
		Status: Healthy, Live: true, Ready: true, Reasons: []Finding{}, Consumers: []ConsumerReport{},
		HeapBytes: heap[0].Value.Uint64(), Goroutines: runtime.NumGoroutine(), Time: time.Now(),
	}
	if m.router != nil {
		m.checkRouter(&r, m.router.Status())
	}
	for _, o := range m.config.Outboxes {
		m.checkOutbox(&r, o.Status())
	}
	for _, s := range m.config.Schedulers {
		m.checkScheduler(&r, s.Status())
	}
	return r
}

func (m *Monitor) checkRouter(r *Report, status router.Status) {
	r.Live, r.Ready, r.Publisher = !status.Closed, status.Running && status.Publisher == millrace.Connected, status.Publisher
	if !status.Running {
		r.add(CheckRunning, "", Critical, "the router is not running")
	}
	if status.Running && status.Publisher != millrace.Connected {
		r.add(CheckPublisher, "", Warning, "the publisher is %s, so retries and dead letters wait", status.Publisher)
	}
	for _, shard := range slices.Sorted(maps.Keys(status.Shards)) {
		down := slices.ContainsFunc(status.Consumers, func(c millrace.ConsumerStatus) bool { return slices.Contains(c.DownShards, shard) })
		if state := status.Shards[shard]; status.Running && (down || state != millrace.Connected) {
			r.add(CheckShard, "", Warning, "shard %q is out of use: its publisher is %s, and its consumers are interrupted: %t", shard, state, down)
			r.Reasons[len(r.Reasons)-1].Shard = shard
		}
	}
	for _, c := range status.Consumers {
		m.checkState(r, c)
		m.checkOrder(r, c)
		m.checkThresholds(r, c)
	}
	checkHazards(r, status)
}

func (r *Report) add(check Check, queue string, level Level, format string, args ...any) {
	if level == OK {
		return
	}
	r.Reasons = append(r.Reasons, Finding{Check: check, Queue: queue, Level: level, Text: fmt.Sprintf(format, args...)})
	if level == Critical {
		r.Status = Unhealthy
	} else if r.Status == Healthy {
		r.Status = Degraded
	}
}

func (m *Monitor) checkState(r *Report, c millrace.ConsumerStatus) {
	switch c.State {
	case millrace.Interrupted:
		r.Ready = false
		r.add(CheckConsuming, c.Queue, Critical, "not consuming: %s", c.Trouble)
	case millrace.Paused:
		r.add(CheckConsuming, c.Queue, Warning, "paused")
	case millrace.Suspended:
		r.add(CheckConsuming, c.Queue, Warning, "its circuit breaker is not closed")
	case millrace.Consuming:
		m.checkProgress(r, c)
	}
	if c.Tracing {
		r.add(CheckCrashTracing, c.Queue, Warning, "a message that was running when a process died is to run alone, and others may wait for it")
	}
	if c.Held > 0 {
		r.add(CheckHeld, c.Queue, Warning, "%d messages wait for a retry or dead-letter queue to take them", c.Held)
	}
}

// checkProgress fails liveness only where a restart would help. It would cut a
// long job short, only for that to start again, and it cures nothing that a
// refusing queue or a blocked publisher causes.
func (m *Monitor) checkProgress(r *Report, c millrace.ConsumerStatus) {
	waited, byDefault := r.Time.Sub(c.WaitingSince), m.config.StallAfter == 0
	if c.WaitingSince.IsZero() || waited < m.config.stallAfter(c.Timeout) || byDefault && r.Time.Before(c.BusyUntil.Add(minStall)) {
		return
	}
	level := Warning
	if endless := c.Timeout < 0 && c.Busy > 0; !byDefault || !endless {
		level, r.Ready, r.Live = Critical, false, r.Live && (c.Held > 0 || r.Publisher != millrace.Connected)
	}
	r.add(CheckProgress, c.Queue, level, "messages are waiting, and none has been settled for %v; %d of %d workers are busy",
		waited.Round(time.Second), c.Busy, c.Workers)
}

func (m *Monitor) checkThresholds(r *Report, c millrace.ConsumerStatus) {
	depth, dead := 0, -1
	for _, q := range c.Depths {
		switch topology.Role(q.Role) {
		case topology.RoleWork:
			depth += q.Messages
		case topology.RoleDeadLetter:
			dead = q.Messages
		}
	}
	m.mu.Lock()
	w := m.windowOf(c.Handler)
	if dead >= 0 {
		w.recordDeadLetters(dead, r.Time)
	}
	past := w.sum(r.Time)
	m.mu.Unlock()

	// Other replicas park too, and a handler may be emptying the queue.
	figures := ConsumerReport{ConsumerStatus: c, Attempts: past.attempts, Slowest: past.slowest, DeadLetters: max(past.parked, dead-past.leastDead)}
	if past.attempts > 0 {
		figures.PerSecond = float64(past.attempts) / min(max(r.Time.Sub(m.began), time.Second), m.config.Window).Seconds()
		figures.ErrorRate, figures.Mean = float64(past.failed)/float64(past.attempts), past.total/time.Duration(past.attempts)
	}
	r.Consumers = append(r.Consumers, figures)

	limits, window := &m.config, m.config.Window
	r.add(CheckQueueDepth, c.Queue, limits.QueueDepth.level(depth), "%d messages are waiting", depth)
	r.add(CheckHandlingTime, c.Queue, limits.HandlingTime.level(past.slowest), "an attempt took %v", past.slowest.Round(time.Millisecond))
	r.add(CheckDeadLetters, c.Queue, limits.DeadLetters.level(figures.DeadLetters), "%d new dead letters in %v", figures.DeadLetters, window)
	if past.overflowed > 0 {
		r.add(CheckOverflow, c.Queue, Warning, "the listener is behind, and its queue has dropped %d events in %v", past.overflowed, window)
	}
	if past.attempts >= minAttempts {
		r.add(CheckErrorRate, c.Queue, limits.ErrorRate.level(figures.ErrorRate), "%d of %d attempts failed in %v", past.failed, past.attempts, window)
	}
	if past.misconfigured != "" {
		r.add(CheckConfiguration, c.Queue, Critical, "a configuration failure: %s", past.misconfigured)
	}
}
