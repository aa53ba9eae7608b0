package doctor

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/management"
	"github.com/millrace-go/millrace/topology"
)

const (
	// A queue renews its statistics every 5 s, so a watch sees them three or four times.
	stallWatch = 15 * time.Second
	stallStep  = 2500 * time.Millisecond

	// deadLetterWindow is how many messages the broker has on their way from one queue at a time.
	deadLetterWindow = 32

	shortenWait = "so that the broker tries again after 5 s, put [{rabbit, [{dead_letter_worker_publisher_confirm_timeout, 5000}]}]. in each node's advanced.config"
)

// pending is how many messages have left a queue and not yet arrived in the next.
func pending(s management.QueueStats) int64 {
	switch {
	case s.DeadLettering != nil:
		return *s.DeadLettering
	case s.Messages != nil:
		return *s.Messages - s.Ready - s.Unacked
	}
	return 0
}

// checkStalls takes no time unless dead letters are on their way.
func checkStalls(ctx context.Context, api *management.Client, v *vhost, layouts []*layout, b *Broker) (hazards []millrace.Hazard) {
	first := map[string]int64{}
	for _, l := range layouts {
		for _, q := range l.queues {
			switch {
			case !q.wantsAtLeastOnce():
			case q.stats.Messages == nil && api.Overview.StatsDisabled:
				b.skip("Stalled dead-lettering, since the broker's statistics are off")
			case q.stats.Messages == nil:
				b.skip("Stalled dead-lettering in queues that are too new to have statistics")
			case pending(q.stats) > 0:
				first[q.Name] = pending(q.stats)
			}
		}
	}
	stuck, err := watchPending(ctx, api, first)
	if err != nil {
		b.skip("Whether dead-lettering has stalled in %s: %v", listed(slices.Sorted(maps.Keys(first))), err)
	}
	for _, l := range layouts {
		if queues := slices.DeleteFunc(slices.Clone(l.queues), func(q *queue) bool { return stuck[q.Name] == 0 }); len(queues) > 0 {
			hazards = append(hazards, stallHazard(v, l, queues, stuck))
		}
	}
	return hazards
}

// watchPending returns the counts that never fell. In a queue that is only busy they go up and down.
func watchPending(ctx context.Context, api *management.Client, first map[string]int64) (map[string]int64, error) {
	last := maps.Clone(first)
	for range stallWatch / stallStep {
		if len(last) == 0 {
			break
		}
		if !backoff.Sleep(ctx, stallStep) {
			return nil, context.Cause(ctx)
		}
		stats, err := readStats(ctx, api, slices.Sorted(maps.Keys(last)))
		if err != nil {
			return nil, err
		}
		for name, before := range last {
			if last[name] = pending(stats[name]); last[name] < before {
				delete(last, name)
			}
		}
	}
	// A small count that has only risen may have done so by chance.
	maps.DeleteFunc(last, func(name string, n int64) bool { return n != first[name] && n <= deadLetterWindow })
	return last, nil
}

func stallHazard(v *vhost, l *layout, queues []*queue, stuck map[string]int64) millrace.Hazard {
	var total int64
	var causes []string
	for _, q := range queues {
		total += stuck[q.Name]
		targets := v.targets(q)
		if key, _ := q.Arguments["x-"+keyDeadLetterKey].(string); q.role == topology.RoleDelay {
			targets = append(targets, key) // an exit's destination
		}
		for _, name := range targets {
			if target := v.queues[name]; target == nil && q.is(keyDeadLetterExchange, "") {
				addOnce(&causes, fmt.Sprintf("queue %q is missing", name))
			} else if target != nil && isFull(target) {
				addOnce(&causes, fmt.Sprintf("queue %q is full", name))
			}
		}
	}
	h := millrace.Hazard{Kind: millrace.HazardStalled, Severity: criticalIf(len(causes) > 0), Queue: l.name}
	h.Text = fmt.Sprintf("the broker has not moved on what is due in %s for at least %v (%d in all): none is lost, but it tries again only every 3 minutes",
		listed(namesOf(queues)), stallWatch, total)
	if len(causes) > 0 {
		h.Text += ". Put right first that " + joined(causes)
	} else {
		h.Text += ", as after a restart, or when the next queue was missing or full"
	}
	if h.Fix = shortenWait; !v.version.atLeast(4, 3) { // the command relies on what is inside the versions that are tested
		h.Text += ". The fix has it try at once, which may deliver those messages twice. Besides, " + shortenWait
		h.Fix = wakeCommand(v, queues)
	}
	return h
}

// isFull allows for the broker's letting publishers back in only at about 80%.
func isFull(q *queue) bool {
	length, limited := q.number(keyMaxLength)
	size, limitedBytes := q.number(keyMaxBytes)
	return q.messages() > 0 && (limited && q.stats.Ready >= length-length/5 || limitedBytes && q.stats.Bytes >= size-size/5)
}

// wakeCommand replaces the process that moves each queue's dead letters. They stay in the
// queue until they are confirmed, so the new one is given them all. No public command does
// this: a change of policy only has the process retry what it had found no queue for.
func wakeCommand(v *vhost, queues []*queue) string {
	names := make([]string, len(queues))
	for i, q := range queues {
		names[i] = erlangBinary(q.Name)
	}
	return command("rabbitmqctl", "eval", fmt.Sprintf("[{supervisor:terminate_child(S, P), supervisor:start_child(S, [Q])} || "+
		"N <- [node() | nodes()], S <- [{rabbit_fifo_dlx_sup, N}], Ps <- [catch supervisor:which_children(S)], is_list(Ps), {_, P, _, _} <- Ps, "+
		"T <- [catch sys:get_state(P)], is_tuple(T), Name <- [%s], Q <- [rabbit_misc:r(%s, queue, Name)], lists:member(Q, tuple_to_list(T))].",
		strings.Join(names, ", "), erlangBinary(v.name)))
}

func erlangBinary(text string) string {
	if plainWord.MatchString(text) {
		return `<<"` + text + `">>`
	}
	bytes := make([]string, len(text))
	for i := range len(text) {
		bytes[i] = strconv.Itoa(int(text[i]))
	}
	return "<<" + strings.Join(bytes, ",") + ">>"
}
