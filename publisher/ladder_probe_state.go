package publisher

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	// From when a probe is due: new messages keep out of its stop, and the stall is reported.
	doubtAfter, stalledAfter = time.Second, 10 * time.Second

	// lookEvery paces the looks while a probe is under way.
	lookEvery = time.Second

	// maxWatched has room for each level and exit, and its spare.
	maxWatched = 2 * (topProbed + 1 + maxExits)
)

// keyVerdict is what the levels do to a message's routing key.
type keyVerdict uint8

const (
	keysUnknown keyVerdict = iota
	keysKept
	keysReplaced
)

// probes is what a [prober] knows. It calls no broker.
type probes struct {
	mu       sync.Mutex
	stops    map[string]*probedStop
	conn     *link.Conn // of the last look
	lookedAt time.Time
	keysAt   time.Time // when they were last asked about
	exposed  time.Time // until when messages may wait whose key nothing would restore
}

type probedStop struct {
	wire.Stop
	leadsTo string    // an exit's destination; "" for a level
	until   time.Time // it is watched
	keys    keyVerdict

	nextAt    time.Time // of its next probe
	dueAt     time.Time // by when its probe has expired; zero if none is under way
	behind    bool      // that waits behind other messages
	unproven  bool      // no probe has passed since the connection was lost
	lateSince time.Time // zero unless it is reported as stalled
}

func (p *probes) add(until time.Time, leadsTo string, stops []wire.Stop) (fresh bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stops == nil {
		p.stops = map[string]*probedStop{}
	}
	for _, stop := range stops {
		if s := p.stops[stop.Queue]; s != nil && until.After(s.until) {
			s.until = until
		} else if s == nil && len(p.stops) < maxWatched {
			p.stops[stop.Queue], fresh = &probedStop{Stop: stop, leadsTo: leadsTo, until: until}, true
		}
	}
	return fresh
}

func (p *probes) remove(queue string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.stops, queue)
}

// reconnected gives up the probes that were under way, whose queue has gone.
func (p *probes) reconnected(afterLoss bool) {
	p.each(func(s *probedStop) { s.nextAt, s.dueAt, s.unproven = time.Time{}, time.Time{}, afterLoss })
}

func (p *probes) looked(conn *link.Conn, now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.conn, p.lookedAt = conn, now
	maps.DeleteFunc(p.stops, func(_ string, s *probedStop) bool { return now.After(s.until) && s.lateSince.IsZero() })
}

func (p *probes) probedOn(conn *link.Conn) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.conn == conn
}

func (p *probes) needsLook(conn *link.Conn, now time.Time) (needed bool) {
	p.each(func(s *probedStop) {
		needed = needed || p.conn != conn || now.Sub(p.lookedAt) >= lookEvery && (!s.dueAt.IsZero() || !now.Before(s.nextAt))
	})
	return needed
}

// due returns the stops to probe now. One with a probe under way gets another now and
// then, since a purge may have taken the first.
func (p *probes) due(now time.Time) (stops []wire.Stop) {
	p.each(func(s *probedStop) {
		if !now.Before(s.nextAt) {
			stops = append(stops, s.Stop)
		}
	})
	return stops
}

func (p *probes) sent(queues []string, now time.Time) {
	for _, queue := range queues {
		p.with(queue, func(s *probedStop) {
			if s.nextAt = now.Add(probeEvery + s.TTL); s.dueAt.IsZero() {
				s.dueAt, s.behind = now.Add(s.TTL), false
			}
		})
	}
}

func (p *probes) back(queue, key string, now time.Time) {
	p.with(queue, func(s *probedStop) {
		s.nextAt, s.dueAt, s.unproven, s.lateSince = now.Add(probeEvery), time.Time{}, false, time.Time{}
		if s.keys = keysKept; key != probeKey {
			s.keys = keysReplaced
		}
	})
}

// unexpired returns the queues in which a probe may still be waiting.
func (p *probes) unexpired(now time.Time) (queues []string) {
	p.each(func(s *probedStop) {
		if s.dueAt.After(now) {
			queues = append(queues, s.Queue)
		}
	})
	return queues
}

// measured takes the number of messages in a queue that have not expired.
func (p *probes) measured(queue string, waiting int, now time.Time) {
	p.with(queue, func(s *probedStop) {
		if s.behind = waiting > 0; !s.behind && s.dueAt.After(now) {
			s.dueAt = now
		}
	})
}

// expectsAny reports whether a probe is under way that should be back at any moment.
func (p *probes) expectsAny(now time.Time) (expected bool) {
	p.each(func(s *probedStop) {
		expected = expected || !s.dueAt.IsZero() && (!s.behind || s.TTL <= wire.DelayUnit) && now.Sub(s.dueAt) <= doubtAfter
	})
	return expected
}

func (p *probes) doubts(queue string, now time.Time) (doubted bool) {
	p.with(queue, func(s *probedStop) {
		doubted = !s.dueAt.IsZero() && (now.Sub(s.dueAt) > doubtAfter || s.unproven && s.behind)
	})
	return doubted
}

// askAboutKeys makes a probe of queue due, and reports true, if the last answer is too old.
func (p *probes) askAboutKeys(queue string, now time.Time) (ask bool) {
	p.with(queue, func(s *probedStop) {
		if ask = now.Sub(p.keysAt) > trustKeys; ask {
			p.keysAt, s.nextAt = now, time.Time{}
		}
	})
	return ask
}

// trustKeysUntil records that messages rely on the levels to keep their keys.
func (p *probes) trustKeysUntil(until time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if until.After(p.exposed) {
		p.exposed = until
	}
}

// losesKeys reports whether a policy has come in the way of such messages, now or lately.
func (p *probes) losesKeys(now time.Time) bool {
	replaced := p.keyVerdict() == keysReplaced
	p.mu.Lock()
	defer p.mu.Unlock()
	return replaced && now.Before(p.exposed.Add(leastWatch))
}

// keyVerdict is the worst of the levels'.
func (p *probes) keyVerdict() (verdict keyVerdict) {
	p.each(func(s *probedStop) {
		if s.leadsTo == "" {
			verdict = max(verdict, s.keys)
		}
	})
	return verdict
}

func (p *probes) stalls(shard string, now time.Time) (found []millrace.Hazard) {
	p.each(func(s *probedStop) {
		if s.lateSince.IsZero() && !s.dueAt.IsZero() && now.Sub(s.dueAt) > stalledAfter {
			s.lateSince = s.dueAt
		}
		if s.lateSince.IsZero() {
			return
		}
		found = append(found, millrace.Hazard{
			Kind: millrace.HazardStalled, Severity: millrace.SeverityWarning, Queue: s.Queue, Shard: shard, Fix: wire.StallFix,
			Text: fmt.Sprintf("delayed messages for %s are late: the broker has not moved them on from delay queue %q for %v; none is lost",
				cmp.Or(s.leadsTo, "any destination"), s.Queue, now.Sub(s.lateSince).Round(time.Second)),
		})
	})
	slices.SortFunc(found, func(a, b millrace.Hazard) int { return cmp.Compare(a.Queue, b.Queue) })
	return found
}

func (p *probes) each(do func(*probedStop)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, s := range p.stops {
		do(s)
	}
}

func (p *probes) with(queue string, do func(*probedStop)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s := p.stops[queue]; s != nil {
		do(s)
	}
}
