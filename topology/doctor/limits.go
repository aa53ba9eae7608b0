package doctor

import (
	"context"
	"fmt"
	"maps"
	"math/bits"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/management"
)

// defaultMaxMessage is the largest body that RabbitMQ 4 takes by default.
const defaultMaxMessage = 16 << 20

// limit is one that an operator has set for a vhost or a user.
type limit struct {
	of     string // "vhost" or "user"
	name   string
	values management.Table // all of that one's limits, since the command replaces them together
}

// check warns from 80% of the limit.
func (l limit) check(key string, used int64, effect string) []millrace.Hazard {
	most, ok := l.values.Number(key)
	if !ok || most < 0 || used < most-most/5 {
		return nil
	}
	raised := maps.Clone(l.values)
	raised[key] = max(2*most, most+100)
	fix := command("rabbitmqctl", "set_vhost_limits", "-p", l.name, toJSON(raised))
	if l.of == "user" {
		fix = command("rabbitmqctl", "set_user_limits", l.name, toJSON(raised))
	}
	return []millrace.Hazard{{
		Kind: millrace.HazardLimit, Severity: criticalIf(used >= most), Fix: fix,
		Text: fmt.Sprintf("%s %q has %s: %d, with %d in use; at the limit %s", l.of, l.name, key, most, used, effect),
	}}
}

func checkLimits(ctx context.Context, api *management.Client, conn millrace.Connection, v *vhost, b *Broker) (hazards []millrace.Hazard) {
	var err error
	ofVhost, ofUser := limit{of: "vhost", name: v.name}, limit{of: "user"}
	if ofVhost.values, err = api.VhostLimits(ctx); err != nil {
		b.skip("The vhost's limits: %v", err)
	}
	if ofUser.name, _, err = link.AccessOf(conn).Account(ctx); err == nil && ofUser.name != "" {
		ofUser.values, err = api.UserLimits(ctx, ofUser.name)
	}
	if err != nil {
		b.skip("The limits of user %q, which only that user or an administrator may read: %v", ofUser.name, err)
	}
	hazards = ofVhost.check("max-queues", int64(v.queueCount), "no retry, dead-letter or delay queue can be declared")
	if ofVhost.values["max-connections"] == nil && len(ofUser.values) == 0 {
		return hazards
	}

	connections, err := api.Connections(ctx)
	if err != nil || api.Overview.StatsDisabled {
		b.skip("How near the limits on connections and channels are, which needs the broker's statistics")
	} else if _, err := api.Nodes(ctx); err != nil && ofVhost.values["max-connections"] != nil {
		b.skip("Other accounts' connections to the vhost, which need the tag monitoring")
	}
	var toVhost, byUser, channels int64
	for _, c := range connections {
		if c.Vhost == v.name {
			toVhost++
		}
		if c.User == ofUser.name {
			byUser, channels = byUser+1, channels+c.Channels
		}
	}
	const noConnection = "a new replica cannot connect, as in a deploy, nor one that has lost its connection"
	hazards = append(hazards, ofVhost.check("max-connections", toVhost, noConnection)...)
	hazards = append(hazards, ofUser.check("max-connections", byUser, noConnection)...)
	return append(hazards, ofUser.check("max-channels", channels, "a consumer cannot start, and publishes wait")...)
}

// checkSizes goes by the mean size of a queue's messages, which is all that the API shows.
func checkSizes(l *layout, b *Broker) (hazards []millrace.Hazard) {
	b.skip("max_message_size, which the broker does not show. Its default is 16 MiB from RabbitMQ 4, and 128 MiB before")
	var large []string
	var largest int64
	for _, q := range l.queues {
		if n := q.messages(); n > 0 && q.stats.Bytes/n > defaultMaxMessage {
			large, largest = append(large, q.Name), max(largest, q.stats.Bytes/n)
		}
	}
	if len(large) == 0 {
		return nil
	}
	return []millrace.Hazard{{
		Kind: millrace.HazardLimit, Severity: warning, Queue: l.name,
		Text: fmt.Sprintf("the messages in %s have %d MiB on average, and by default RabbitMQ 4 refuses over 16 MiB: unless its limit is raised, "+
			"they cannot be sent again as retries or replays", listed(large), largest>>20),
		Fix: fmt.Sprintf("set max_message_size = %d in each node's rabbitmq.conf, and restart it", min(max(1<<bits.Len64(uint64(largest)), 128<<20), 512<<20)),
	}}
}
