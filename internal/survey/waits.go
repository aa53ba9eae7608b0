package survey

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

// Wait is a retry queue, or a queue of a delay ladder.
type Wait struct {
	State

	// For is the queue that its messages go to, if there is only one. Ladder is the ladder of which it is a part.
	For, Ladder string

	// Delay is how long a message stays in it, and Within the longest that one which is in it now
	// has still to wait, here and in the queues that follow. Each is 0 if messages have their own expirations.
	Delay, Within time.Duration

	// NoPeek says why [Peek] refuses it, or is empty.
	NoPeek string

	level int // in Ladder
}

const (
	// minPeekDelay keeps a peek, which takes milliseconds, small beside the wait.
	minPeekDelay = time.Second

	// ampleLimit is a delivery limit that no number of peeks within a delay will reach.
	ampleLimit = 100_000
)

func (t *taking) findWaits() error {
	seen := map[string]bool{}
	add := func(name string, role topology.Role, work string) {
		if !seen[name] {
			seen[name] = true
			t.Waits = append(t.Waits, t.describe(Wait{State: State{QueueState: topology.QueueState{Name: name, Role: role}}, For: work}))
		}
	}
	for _, e := range t.Entries {
		for _, s := range e.Queues {
			if s.Role == topology.RoleRetry {
				add(s.Name, s.Role, e.Layout.Name)
			}
		}
	}
	if t.Ladder == nil {
		return nil
	}
	own := t.Ladder.WithDefaults().Name
	for _, name := range t.vhost.names {
		q := t.vhost.queues[name]
		switch ladder, _, inLadder := t.vhost.ladderOf(q); {
		case !t.roles.waits[q]:
		case inLadder && (t.All || ladder == own):
			add(name, topology.RoleDelay, "")
		case t.All:
			add(name, topology.RoleRetry, "")
		}
	}
	// Without the API, the levels are tried from the bottom: a publisher declares all below the one it needs.
	for n := 0; !t.isComplete() && n <= wire.TopLevel(wire.MaxDelay); n++ {
		names := []string{wire.LadderLevel(own, n), wire.Level(own, n, false).Queue, wire.Level(own, n, true).Queue}
		if err := t.count(names...); err != nil {
			return err
		}
		if !t.counts[names[0]].Exists {
			break
		}
		for _, name := range names {
			if t.counts[name].Exists {
				add(name, topology.RoleDelay, "")
			}
		}
	}
	slices.SortStableFunc(t.Waits, func(a, b Wait) int {
		return cmp.Or(cmp.Compare(a.Ladder, b.Ladder), cmp.Compare(a.level, b.level))
	})
	return nil
}

func (t *taking) describe(w Wait) Wait {
	q := t.vhost.queues[w.Name]
	if w.Role == topology.RoleDelay {
		parts := ladderName.FindStringSubmatch(w.Name)
		w.Ladder, w.level = parts[1], -1 // an exit
		if !strings.HasPrefix(parts[2], "exit.") {
			w.level, _ = strconv.Atoi(strings.TrimPrefix(parts[2], "spare.")) // "last" is level 0
			w.Delay = wire.DelayUnit << w.level
			w.Within = 2*w.Delay - wire.DelayUnit
		}
	} else if parts := retryName.FindStringSubmatch(w.Name); parts != nil {
		w.Delay, _ = time.ParseDuration(parts[2]) // the one queue of RetryByReject has none in its name
		w.Within = w.Delay
	}
	if q == nil {
		w.NoPeek = "only the management API shows whether a policy limits its deliveries"
		return w
	}

	w.Delay, _ = q.ttl()
	if w.Role == topology.RoleRetry || w.level < 0 {
		w.Within = t.within(q, map[*queue]time.Duration{})
		if exchange, _ := q.deadLetterExchange(); w.level < 0 || exchange == "" {
			key, _ := q.text("dead-letter-routing-key")
			w.For = cmp.Or(key, w.For)
		} else if len(q.targets) == 1 {
			w.For = q.targets[0].Name
		}
	}
	switch limit, isLimited := q.number("delivery-limit"); {
	case w.Delay < minPeekDelay, w.level < 0:
		w.NoPeek = "its messages may be due at any moment"
	case q.isSingleActive():
		w.NoPeek = "it has a single active consumer"
	case q.Type != "classic" && (!isLimited || limit < ampleLimit || !t.isComplete()):
		w.NoPeek = "a look counts towards its delivery limit"
	}
	return w
}

// within follows a chain of waits, such as NServiceBus's delay levels. It is 0 if one has no TTL.
func (t *taking) within(q *queue, known map[*queue]time.Duration) time.Duration {
	if d, isKnown := known[q]; isKnown {
		return d
	}
	known[q] = 0 // for a cycle
	own, hasTTL := q.ttl()
	if !hasTTL {
		return 0
	}
	var longest time.Duration
	for _, next := range q.targets {
		if _, _, inLadder := t.vhost.ladderOf(q); t.roles.waits[next] && !inLadder {
			d := t.within(next, known)
			if d == 0 {
				return 0
			}
			longest = max(longest, d)
		}
	}
	known[q] = own + longest
	return known[q]
}

// FormatDuration writes at most two units, as in "1m 43s" or "4d 21h", and rounds up.
func FormatDuration(d time.Duration) string {
	units := []struct {
		size time.Duration
		name string
	}{{24 * time.Hour, "d"}, {time.Hour, "h"}, {time.Minute, "m"}, {time.Second, "s"}}
	for i, u := range units[:len(units)-1] {
		small := units[i+1]
		rounded := (d + small.size - 1).Truncate(small.size)
		if d < u.size {
			continue
		}
		text := fmt.Sprint(int64(rounded/u.size), u.name)
		if rest := rounded % u.size; rest > 0 {
			text += fmt.Sprint(" ", int64(rest/small.size), small.name)
		}
		return text
	}
	return d.String()
}
