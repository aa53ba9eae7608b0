package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/management"
	"github.com/millrace-go/millrace/topology"
)

// declaring is how long a service that has just started may need to finish a layout.
const declaring = time.Second

// Check examines the broker, or all shards at once. It fails on a wrong config, when ctx
// ends, and when no broker answers by either protocol. Anything less is in the report.
func Check(ctx context.Context, config Config) (Report, error) {
	if err := config.Validate(); err != nil {
		return Report{}, err
	}
	bounded, cancel := context.WithTimeout(ctx, cmp.Or(config.Timeout, time.Minute))
	defer cancel()
	shards, connections := link.Split(config.Connection)
	report := Report{Hazards: []millrace.Hazard{}, Brokers: make([]Broker, len(shards))}
	found, failures := make([][]millrace.Hazard, len(shards)), make([]error, len(shards))
	var running sync.WaitGroup
	for i, shard := range shards {
		one := config
		one.Connection, one.URL = connections[i], cmp.Or(config.ShardURLs[shard], config.URL)
		report.Brokers[i] = Broker{Shard: shard, Queues: []string{}, Unchecked: []string{}, Notes: []string{}}
		running.Go(func() { found[i], failures[i] = checkBroker(bounded, one, &report.Brokers[i]) })
	}
	running.Wait()
	if err := context.Cause(ctx); err != nil {
		return Report{}, fmt.Errorf("doctor: %w", err)
	}
	if !slices.Contains(failures, nil) {
		return Report{}, fmt.Errorf("doctor: %w", errors.Join(failures...))
	}
	for i, hazards := range found {
		for _, h := range hazards {
			if h.Shard = shards[i]; config.Ignore == nil || !config.Ignore(h) {
				report.Hazards = append(report.Hazards, h)
			}
		}
	}
	slices.SortStableFunc(report.Hazards, bySeverity)
	return report, nil
}

// checkBroker fails only if neither protocol answers.
func checkBroker(ctx context.Context, config Config, b *Broker) ([]millrace.Hazard, error) {
	b.Vhost = link.AccessOf(config.Connection).Nodes()[0].Vhost
	seen, amqpErr := greet(ctx, config.Connection)
	if errors.Is(amqpErr, millrace.ErrAccessRefused) {
		// The command's exit code goes by these words.
		b.skip("The limit on a connection's channels, since the AMQP login was refused: %s", oneLine(amqpErr))
	} else if amqpErr != nil {
		b.skip("The limit on a connection's channels, since AMQP failed: %s", oneLine(amqpErr))
	}
	b.Version = seen.version
	hazards, err := checkByAPI(ctx, config, b)
	if err != nil {
		b.Trouble = oneLine(err)
		if management.HasStatus(err, http.StatusUnauthorized) {
			b.Trouble += ": the account needs the right password, the tag monitoring or management, and access to the vhost"
		}
		b.skip("Policies, delivery limits, queue types, replicas, bindings, the consumer timeout, stalled dead-lettering, alarms and limits, which need the management API")
		if amqpErr != nil {
			return nil, fmt.Errorf("%w; and the management API: %w", amqpErr, err)
		}
		hazards = checkByAMQP(ctx, config, b)
	}
	return slices.Concat(hazards, checkChannels(seen, config, b), checkVersion(b)), nil
}

func checkByAPI(ctx context.Context, config Config, b *Broker) ([]millrace.Hazard, error) {
	api, err := management.Open(ctx, management.Config{Connection: config.Connection, URL: config.URL, TLS: config.TLS})
	if err != nil {
		return nil, err
	}
	defer api.Close()
	b.Version = api.Overview.Version

	v, err := readVhost(ctx, api, config, b)
	if err != nil {
		return nil, err
	}
	layouts := findLayouts(v, config)
	if !config.Quick && slices.ContainsFunc(layouts, func(l *layout) bool { return len(checkMissing(v, l)) > 0 }) && backoff.Sleep(ctx, declaring) {
		if v, err = readVhost(ctx, api, config, b); err != nil {
			return nil, err
		}
		layouts = findLayouts(v, config)
	}
	if len(layouts) == 0 {
		b.note("The vhost has no queue that Millrace declared")
	}

	if api.Overview.StatsDisabled {
		b.skip("The size of messages, since the broker's statistics are off")
	}

	nodes, hazards := checkNodes(ctx, api, layouts, b)
	hazards = append(hazards, checkAlarms(ctx, api, b)...)
	hazards = append(hazards, checkFeatureFlags(ctx, api, v.version, b)...)
	hazards = append(hazards, checkLimits(ctx, api, config.Connection, v, b)...)
	timeouts := readConsumerTimeouts(ctx, api, v.version)
	for _, l := range layouts {
		b.Queues = append(b.Queues, namesOf(l.queues)...)
		if len(l.queues) == 1 && l.queues[0].role == topology.RoleWork && sideSuffix.MatchString(l.name) {
			b.note("%q was taken for a work queue: to examine side queues, name %q", l.name, sideSuffix.ReplaceAllString(l.name, ""))
		}
		hazards = slices.Concat(hazards, checkMissing(v, l), checkTypes(v, l), checkReplicas(v, l, nodes), checkSizes(l, b),
			withFixes(v, l, slices.Concat(checkPolicies(v, l, b), checkDeliveryLimits(v, l), checkConsumerTimeout(v, l, timeouts, b))),
			checkExchangePolicies(v, l))
	}
	if config.Quick {
		b.skip("Stalled dead-lettering, which takes %v to see", stallWatch)
		return hazards, nil
	}
	return append(hazards, checkStalls(ctx, api, v, layouts, b)...), nil
}

func oneLine(err error) string { return strings.ReplaceAll(err.Error(), "\n", "; ") }
