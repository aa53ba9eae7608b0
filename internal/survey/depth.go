package survey

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// statsInterval is a little more than the time between a quorum queue's reports of its depths.
const statsInterval = 5500 * time.Millisecond

// states calls visit for each queue that the survey shows.
func (t *taking) states(visit func(*State)) {
	for i := range t.Entries {
		for j := range t.Entries[i].Queues {
			visit(&t.Entries[i].Queues[j])
		}
	}
	for i := range t.Waits {
		visit(&t.Waits[i].State)
	}
}

// measure fills in what is ready, which AMQP tells as it is now.
func (t *taking) measure() (err error) {
	var names []string
	t.states(func(s *State) { names = append(names, s.Name) })
	if err := t.count(names...); err != nil {
		return err
	}
	t.states(func(s *State) {
		c := t.counts[s.Name]
		s.Exists, s.Messages, s.Consumers, s.Unknown = c.Exists, c.Ready, c.Consumers, c.Unknown
		if c.Refused && !t.IsListed && (s.Role == topology.RoleWork || s.Role == topology.RoleDeadLetter) {
			err = fmt.Errorf("%w: the account may not ask about queue %q: give it the permission to configure that queue, or use the management API", millrace.ErrAccessRefused, s.Name)
		}
	})
	return err
}

// findHolders fills in what is not ready.
func (t *taking) findHolders() error {
	holders, err := t.readLocks()
	if err != nil {
		return err
	}
	totals := t.readTotals()
	isUnsettled := func(e Entry) bool {
		dead := e.Dead()
		q, stats := t.vhost.queues[dead.Name], totals[dead.Name]
		// Statistics may show what a pass held a moment ago, or not yet what a consumer has just taken.
		return q != nil && q.Type == "quorum" && totals != nil && holders[dead.Name] == nil && !dead.Unknown &&
			(dead.Consumers > 0 && stats.unacked == 0 || dead.Consumers == 0 && stats.unacked > 0 && stats.all > dead.Messages)
	}
	isSettled := !slices.ContainsFunc(t.Entries, isUnsettled)
	if t.Settle && !isSettled && backoff.Sleep(t.ctx, statsInterval) {
		clear(t.counts)
		if err := t.measure(); err != nil {
			return err
		}
		if holders, err = t.readLocks(); err != nil {
			return err
		}
		totals, isSettled = t.readTotals(), true
	}

	t.states(func(s *State) {
		if stats, has := totals[s.Name]; has && s.Exists {
			s.addTotals(stats)
		}
	})
	for i := range t.Entries {
		e := &t.Entries[i]
		mayLag := !isSettled && isUnsettled(*e)
		dead := &e.Queues[len(e.Queues)-1]
		_, hasTotals := totals[dead.Name]
		switch e.Holder = holders[dead.Name]; {
		case e.Holder == nil:
			e.MayHoldMore = dead.Consumers > 0 && (!hasTotals || mayLag)
		case e.Holder.Who == "":
			e.MayHoldMore = true
		default:
			// Its count is newer than the statistics. What has arrived since it began is counted
			// only as far as more is ready than it has left.
			dead.Held = max(e.Holder.Total-e.Holder.Removed-dead.Messages, 0)
			if e.Holder.Removed == 0 {
				dead.Held = max(dead.Held, totals[dead.Name].all-dead.Messages)
			}
		}
	}
	return nil
}

func (s *State) addTotals(stats totals) {
	switch {
	case s.Unknown:
		s.Messages, s.Held = max(s.Messages, stats.ready), stats.all-stats.ready
	case s.Role == topology.RoleDeadLetter && (s.Consumers > 0 || stats.unacked > 0):
		s.Held = max(stats.all-s.Messages, 0)
	case s.Role == topology.RoleRetry, s.Role == topology.RoleDelay:
		s.Held = max(stats.all-stats.ready-stats.unacked, 0)
	case s.Consumers > 0:
		s.Held = stats.unacked
	}
}

// readTotals is nil without the API. The broker asks every classic queue, and waits for one that is stuck.
func (t *taking) readTotals() map[string]totals {
	if !t.isComplete() {
		return nil
	}
	ctx, cancel := context.WithTimeout(t.ctx, min(t.APITimeout, 5*time.Second))
	defer cancel()
	return t.api.totals(ctx)
}

// readLocks returns the holders, by dead-letter queue. It comes after the counts, so that a
// reader who had taken the letters by then is found, or has handed them back.
func (t *taking) readLocks() (map[string]*deadletter.Holder, error) {
	var locks map[string]bool
	if t.isComplete() {
		ctx, cancel := context.WithTimeout(t.ctx, t.APITimeout)
		defer cancel()
		locks = t.api.locks(ctx)
	}
	var names []string
	for _, e := range t.Entries {
		if dead := e.Dead(); dead.Exists && !dead.Unknown && (locks == nil || locks[dead.Name+lockSuffix] || e.IsNamed) {
			names = append(names, dead.Name)
		}
	}
	slices.Sort(names)
	names = slices.Compact(names)
	found := make([]*deadletter.Holder, len(names))
	err := together(len(names), func(i int) error {
		q, err := deadletter.New(deadletter.Config{
			Connection: t.api.conn, Queue: topology.Queue{DeadLetter: topology.DeadLetter{Queue: names[i]}}, Logger: slog.New(slog.DiscardHandler),
		})
		if err != nil {
			return nil //nolint:nilerr // a name that is refused here cannot have been locked either
		}
		found[i], err = q.Holder(t.ctx)
		return err
	})
	if err != nil {
		return nil, err
	}
	holders := map[string]*deadletter.Holder{}
	for i, name := range names {
		if holders[name] = found[i]; found[i] == nil {
			delete(t.counts, name) // a reader may have ended since it was counted
		}
	}
	return holders, t.measure()
}

// Reading says who has taken dead letters, such as "held by ann@desk (pid 7), reading for 2s".
// It is empty if nobody is known to.
func (e Entry) Reading() string {
	switch dead := e.Dead(); {
	case e.Holder != nil:
		return "held by " + e.Holder.String()
	case dead.Held > 0 && dead.Consumers > 0:
		return fmt.Sprintf("%d held by a consumer", dead.Held)
	case dead.Held > 0 && !dead.Unknown:
		return fmt.Sprintf("%d held by some client, by statistics that are a few seconds old", dead.Held)
	case e.MayHoldMore:
		return "a consumer may hold dead letters that are not counted"
	}
	return ""
}
