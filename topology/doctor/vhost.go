package doctor

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"

	"github.com/millrace-go/millrace/internal/management"
)

// vhost is what the management API has said of one.
type vhost struct {
	name    string
	version version

	queues     map[string]*queue // at least those that may be examined
	queueNames []string          // sorted
	queueCount int               // of all
	exchanges  map[string]management.Exchange

	bindings map[string][]management.Binding // by source; nil if they could not be read

	policies, operatorPolicies []management.Policy
	proposed                   []string // the names of the policies that the fixes so far would add
}

// readVhost fails without the queues, exchanges or policies, and does without the rest.
func readVhost(ctx context.Context, api *management.Client, config Config, b *Broker) (_ *vhost, err error) {
	v := &vhost{name: b.Vhost, version: parseVersion(b.Version), queues: map[string]*queue{}, exchanges: map[string]management.Exchange{}}
	if v.policies, err = api.Policies(ctx); err != nil {
		return nil, fmt.Errorf("reading the policies of vhost %q: %w", v.name, err)
	}
	if v.operatorPolicies, err = api.OperatorPolicies(ctx); err != nil {
		b.skip("Operator policies: %v", err)
	}
	var prefixes []string
	for _, q := range config.Queues {
		prefixes = append(prefixes, cmp.Or(q.Layout.Name, q.Layout.DeadLetter.Queue), q.Layout.WithDefaults().DeadLetter.Queue)
	}
	if len(prefixes) > 0 {
		prefixes = append(prefixes, config.Ladder.WithDefaults().Name)
	}
	if err := v.readQueues(ctx, api, prefixes, b); err != nil {
		return nil, err
	}
	exchanges, err := api.Exchanges(ctx)
	if err != nil {
		return nil, fmt.Errorf("reading the exchanges: %w", err)
	}
	for _, e := range exchanges {
		v.exchanges[e.Name] = e
	}
	bindings, err := api.Bindings(ctx)
	if err != nil {
		b.skip("Bindings: %v", err)
		return v, nil
	}
	v.bindings = map[string][]management.Binding{}
	for _, binding := range bindings {
		v.bindings[binding.Source] = append(v.bindings[binding.Source], binding)
	}

	// A dead-letter queue may have any name.
	var unlisted []string
	for _, q := range v.queues {
		for _, name := range v.targets(q) {
			if len(prefixes) > 0 && q.isOurs() && v.queues[name] == nil {
				addOnce(&unlisted, name)
			}
		}
	}
	if len(unlisted) > 0 {
		err = v.readQueues(ctx, api, unlisted, b)
	}
	return v, err
}

func (v *vhost) readQueues(ctx context.Context, api *management.Client, prefixes []string, b *Broker) error {
	queues, total, err := api.Queues(ctx, prefixes...)
	if err != nil {
		return fmt.Errorf("reading the queues: %w", err)
	}
	stats, err := readStats(ctx, api, prefixes)
	if err != nil {
		b.skip("The queues' statistics: %v", err)
	}
	for _, listed := range queues {
		q := &queue{Queue: listed, stats: stats[listed.Name], policy: policyNamed(v.policies, listed.Policy)}
		q.operator = v.operatorPolicyOf(q, b)
		v.queues[q.Name] = q
	}
	v.queueNames, v.queueCount = slices.Sorted(maps.Keys(v.queues)), total
	return nil
}

func readStats(ctx context.Context, api *management.Client, prefixes []string) (map[string]management.QueueStats, error) {
	listed, err := api.QueueStats(ctx, prefixes...)
	stats := make(map[string]management.QueueStats, len(listed))
	for _, s := range listed {
		stats[s.Name] = s
	}
	return stats, err
}

func policyNamed(policies []management.Policy, name string) *management.Policy {
	if i := slices.IndexFunc(policies, func(p management.Policy) bool { return p.Name == name }); i >= 0 {
		return &policies[i]
	}
	return nil
}

// operatorPolicyOf does the matching itself for RabbitMQ 3, which names that policy only in
// statistics that lag or are off. Those are left for patterns that Go cannot read.
func (v *vhost) operatorPolicyOf(q *queue, b *Broker) (best *management.Policy) {
	if v.version.atLeast(4, 0) || q.OperatorPolicy != "" {
		return policyNamed(v.operatorPolicies, q.OperatorPolicy)
	}
	for i, p := range v.operatorPolicies {
		matches, err := regexp.MatchString(p.Pattern, q.Name)
		if err != nil {
			if q.stats.Messages == nil {
				b.skip("Operator policy %q, on the queues that have no statistics", p.Name)
			}
			return policyNamed(v.operatorPolicies, q.stats.OperatorPolicy)
		}
		// A policy with a key that the queue's type lacks does not apply at all.
		unfit := q.isQuorum() && p.Definition["ha-mode"] != nil || !q.isQuorum() && p.Definition[keyDeliveryLimit] != nil
		if matches && !unfit && slices.Contains([]string{"all", "queues", q.Type + "_queues"}, p.ApplyTo) && (best == nil || p.Priority > best.Priority) {
			best = &v.operatorPolicies[i]
		}
	}
	return best
}

// targets returns the queues that q's dead letters may reach in one step.
func (v *vhost) targets(q *queue) (names []string) {
	exchange, deadLetters := q.text(keyDeadLetterExchange)
	key, _ := q.text(keyDeadLetterKey)
	if deadLetters && exchange == "" && key != "" {
		return []string{key}
	}
	for _, b := range v.bindings[exchange] {
		if exchange != "" && b.DestinationType == "queue" && routes(v.exchanges[exchange].Type, b.Key, key) {
			addOnce(&names, b.Destination)
		}
	}
	return names
}
