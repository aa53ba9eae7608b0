package doctor

import (
	"context"
	"fmt"
	"slices"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/management"
)

// version is a broker's major, minor and patch number. It is zero if that is unknown.
type version [3]int

func parseVersion(text string) (v version) {
	_, _ = fmt.Sscanf(text, "%d.%d.%d", &v[0], &v[1], &v[2]) // what is missing stays 0
	return v
}

func (v version) atLeast(least ...int) bool { return slices.Compare(v[:len(least)], least) >= 0 }

// checkVersion leaves RabbitMQ's own bugs as notes: every version that is tested has some.
func checkVersion(b *Broker) []millrace.Hazard {
	v := parseVersion(b.Version)
	switch {
	case v == version{}:
		b.skip("The broker's version")
		return nil
	case !v.atLeast(3, 10):
		return []millrace.Hazard{{
			Kind: millrace.HazardVersion, Severity: critical, Fix: "upgrade to RabbitMQ 3.10 or later",
			Text: fmt.Sprintf("RabbitMQ %q has neither TTLs nor at-least-once dead-lettering on quorum queues, so retries and delays do not work", b.Version),
		}}
	case !slices.Contains([]version{{3, 10}, {3, 13}, {4, 1}, {4, 2}}, version{v[0], v[1]}):
		b.note("Millrace has not been tested on RabbitMQ %d.%d", v[0], v[1])
	}
	switch {
	case !v.atLeast(4, 2, 7) || v == version{4, 3, 0}:
		b.note("In a cluster, this version's dead-lettering can stall after a change of leader (fixed in 4.2.7 and 4.3.1) or of a queue's members (4.3.3)")
	case !v.atLeast(4, 3, 3):
		b.note("In a cluster, this version's dead-lettering can stall after a change of a queue's members (fixed in 4.3.3)")
	}
	return nil
}

// checkFeatureFlags is for the versions that can run without the flag.
func checkFeatureFlags(ctx context.Context, api *management.Client, v version, b *Broker) []millrace.Hazard {
	if !v.atLeast(3, 10) || v.atLeast(3, 12) {
		return nil
	}
	flags, err := api.FeatureFlags(ctx)
	if err != nil {
		b.skip("The feature flag stream_queue, without which retries can be lost, and which only an administrator may read: %v", err)
	}
	if !slices.ContainsFunc(flags, func(f management.FeatureFlag) bool { return f.Name == "stream_queue" && f.State != "enabled" }) {
		return nil
	}
	return []millrace.Hazard{{
		Kind: millrace.HazardVersion, Severity: critical, Fix: "rabbitmqctl enable_feature_flag stream_queue",
		Text: "the feature flag stream_queue is off, so dead-lettering is at most once: a retry or delayed message is lost if its next queue is full or down",
	}}
}

func checkAlarms(ctx context.Context, api *management.Client, b *Broker) (hazards []millrace.Hazard) {
	alarms, err := api.Alarms(ctx)
	if err != nil {
		b.skip("Alarms: %v", err)
	}
	for _, a := range alarms {
		fix := "free disk space on that node, or give it more"
		if a.Resource == "memory" {
			fix = "give that node more memory, or see what uses it with: " + command("rabbitmq-diagnostics", "-n", a.Node, "memory_breakdown")
		}
		hazards = append(hazards, millrace.Hazard{
			Kind: millrace.HazardAlarm, Severity: critical, Fix: fix,
			Text: fmt.Sprintf("node %q has a %q alarm, so the whole cluster takes no publishes, retries or dead letters", a.Node, a.Resource),
		})
	}
	return hazards
}
