package deadletter

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/management"
	"github.com/millrace-go/millrace/internal/probe"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

const (
	// noLimit is a delivery limit that no number of passes will reach.
	noLimit = 1_000_000

	argLimit, policyLimit = "x-delivery-limit", "delivery-limit"

	apiTimeout = 2 * time.Second
	apiPause   = time.Minute // after the management API has failed
)

// limit is what is known of how often a queue takes a message back.
type limit struct {
	least, most int

	ttl time.Duration // 0 if its arguments give none

	own       bool // its arguments set a low one
	classic   bool // it counts nothing
	unchecked bool // the account may not see its arguments
}

// describe declares the queue as Millrace does. Only if that is refused does it ask
// further, since the broker logs each refusal.
func (q *Queue) describe(conn *link.Conn) (probe.Queue, error) {
	ours := amqp.Table{"x-queue-type": "quorum", argLimit: wire.DeliveryLimit, "x-overflow": "reject-publish"}
	if call(conn.Channel, func(ch *amqp.Channel) error {
		_, err := ch.QueueDeclare(q.name, true, false, false, false, ours)
		return err
	}) == nil {
		return probe.Queue{Type: probe.Quorum, Arguments: ours, Confirmed: true}, nil
	}
	found, err := probe.Describe(conn.Channel, q.name, ours)
	switch {
	case err != nil:
		return found, fmt.Errorf("deadletter: queue %q: %w", q.name, err)
	case found.Type == probe.Stream:
		return found, fmt.Errorf("%w: dead-letter queue %q is a stream: %s", topology.ErrConflict, q.name, wire.StreamFix)
	}
	return found, nil
}

func (q *Queue) limitOf(ctx context.Context, conn *link.Conn, declared probe.Queue, locked bool) limit {
	l := q.bounds(ctx, conn, declared, locked)
	ms, _ := declared.Arguments["x-message-ttl"].(int64)
	own, has := declared.Arguments[argLimit].(int64)
	l.ttl, l.own = time.Duration(ms)*time.Millisecond, has && own < noLimit && own == int64(l.most)
	return l
}

// bounds are exact if the management API answers. AMQP does not show a policy, which may set any lower limit.
func (q *Queue) bounds(ctx context.Context, conn *link.Conn, declared probe.Queue, locked bool) limit {
	if declared.Type == probe.Classic {
		return limit{least: noLimit, most: noLimit, classic: true}
	}
	old := strings.HasPrefix(wire.Text(conn.Properties["version"]), "3.")
	if given, ok := q.limitsFromAPI(ctx, locked); ok {
		n := resolve(given, old)
		return limit{least: n, most: n}
	}
	if own, has := declared.Arguments[argLimit].(int64); has {
		return limit{most: resolve([]int64{own}, old)}
	}
	if q.config.AllowForeign { // a policy may have lifted the default
		return limit{most: noLimit}
	}
	return limit{most: resolve(nil, old), unchecked: !declared.Confirmed}
}

// resolve is the broker's choice among the limits that an argument and policies give. RabbitMQ 3 is old.
func resolve(given []int64, old bool) int {
	if len(given) == 0 && !old {
		return wire.DefaultDeliveryLimit
	}
	lowest := int64(noLimit)
	for _, n := range given {
		if n >= 0 || old {
			lowest = min(lowest, max(n, 0))
		}
	}
	return int(lowest)
}

func (q *Queue) limitsFromAPI(ctx context.Context, locked bool) (given []int64, ok bool) {
	m := q.config.Management
	if m == nil || q.memory.apiIsPaused(q.shard) {
		return nil, false
	}
	config := management.Config{Connection: q.config.Connection, URL: m.URL, TLS: m.TLS}
	if q.shard != "" {
		config.URL = m.ShardURLs[q.shard]
	}
	bounded, cancel := context.WithTimeout(ctx, apiTimeout)
	defer cancel()
	given, err := q.askAPI(bounded, config, locked)
	if err != nil && ctx.Err() == nil {
		q.memory.pauseAPI(q.shard, apiPause)
		if config.URL != "" {
			q.config.Logger.Warn("millrace: the management API did not show the queue's delivery limit, so it is tested over AMQP", "queue", q.name, "error", err)
		}
	}
	return given, err == nil
}

func (q *Queue) askAPI(ctx context.Context, config management.Config, locked bool) (given []int64, _ error) {
	api, err := management.Open(ctx, config)
	if err != nil {
		return nil, err
	}
	defer api.Close()
	queues, _, err := api.Queues(ctx, q.name)
	if err != nil {
		return nil, err
	}
	named := func(name string) int {
		return slices.IndexFunc(queues, func(found management.Queue) bool { return found.Name == name })
	}
	// Another broker may have a queue of this name too, but not the lock that was just taken.
	if named(q.name) < 0 || locked && named(q.lockName()) < 0 {
		return nil, fmt.Errorf("it does not show %q as AMQP does: check that it is the same broker's", q.name)
	}
	queue := queues[named(q.name)]
	add := func(t management.Table, key string) {
		if n, has := t.Number(key); has {
			given = append(given, n)
		}
	}
	add(queue.Arguments, argLimit)

	policies, err := api.Policies(ctx)
	if err != nil {
		return nil, err
	}
	if queue.Policy != "" {
		i := slices.IndexFunc(policies, func(p management.Policy) bool { return p.Name == queue.Policy })
		if i < 0 {
			return nil, fmt.Errorf("it does not show policy %q: give the account the tag monitoring", queue.Policy)
		}
		add(policies[i].Definition, policyLimit)
	}
	// RabbitMQ 3 does not say which operator policy is in force, so each that may be counts.
	if policies, err = api.OperatorPolicies(ctx); err != nil {
		return nil, err
	}
	for _, p := range policies {
		if matches, unread := regexp.MatchString(p.Pattern, q.name); matches || unread != nil {
			if n, has := p.Definition.Number(policyLimit); has && (len(given) > 0 || n >= 0 && n < wire.DefaultDeliveryLimit || p.Name == queue.OperatorPolicy) {
				given = append(given, n)
			} else if has {
				return nil, fmt.Errorf("it does not show whether operator policy %q is in force", p.Name)
			}
		}
	}
	return given, nil
}
