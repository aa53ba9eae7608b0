package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/management"
)

// enoughReplicas is the fewest with which a quorum queue outlasts the loss of a node.
const enoughReplicas = 3

// checkNodes returns the cluster's nodes, and what is wrong with them. A node that is down
// is one finding, however many queues have a replica there.
func checkNodes(ctx context.Context, api *management.Client, layouts []*layout, b *Broker) (names []string, hazards []millrace.Hazard) {
	nodes, err := api.Nodes(ctx)
	if err != nil {
		b.skip("Network partitions, and nodes that hold no replica of these queues, which need the tag monitoring: %v", err)
	}
	for _, n := range nodes {
		if names = append(names, n.Name); len(n.Partitions) > 0 {
			hazards = append(hazards, millrace.Hazard{
				Kind: millrace.HazardAlarm, Severity: critical, Fix: "repair the network, then restart the nodes on the smaller side",
				Text: fmt.Sprintf("node %q is cut off from %s, so queues on the smaller side take and deliver nothing", n.Name, listed(n.Partitions)),
			})
		}
	}

	var down, weakened, unavailable []string
	for _, l := range layouts {
		for _, q := range l.queues {
			for _, member := range q.Members {
				if addOnce(&names, member); q.isQuorum() && !slices.Contains(q.Online, member) {
					addOnce(&down, member)
				}
			}
			if q.isQuorum() && len(q.Online) < len(q.Members) {
				if weakened = append(weakened, q.Name); len(q.Online)*2 <= len(q.Members) {
					unavailable = append(unavailable, q.Name)
				}
			}
		}
	}
	if slices.Sort(down); len(down) > 0 {
		h := millrace.Hazard{
			Kind: millrace.HazardReplicas, Severity: criticalIf(len(unavailable) > 0),
			Text: fmt.Sprintf("the replicas of %s on node %s are down, so one more fault can stop those queues", listed(weakened), listed(down)),
			Fix:  "start node " + listed(down) + ", or if it is gone for good, run: " + command("rabbitmqctl", "forget_cluster_node", down[0]),
		}
		if len(unavailable) > 0 {
			h.Text = fmt.Sprintf("node %s is down, which leaves no majority of replicas for %s: nothing is taken or delivered there", listed(down), listed(unavailable))
		}
		hazards = append(hazards, h)
	}
	if slices.Sort(names); len(nodes) > 0 && len(names) < enoughReplicas {
		b.note("The broker has %d of the 3 nodes that a queue needs to outlast the loss of one", len(names))
	}
	return names, hazards
}

// checkReplicas finds the queues that have fewer than the cluster allows.
func checkReplicas(v *vhost, l *layout, nodes []string) (hazards []millrace.Hazard) {
	wanted := min(len(nodes), enoughReplicas)
	var few []string
	grow := map[string][]string{} // by node
	for _, q := range l.queues {
		switch {
		case q.isQuorum() && len(q.Members) > 0 && len(q.Members) < wanted:
			few = append(few, q.Name)
			others := slices.DeleteFunc(slices.Clone(nodes), func(node string) bool { return slices.Contains(q.Members, node) })
			for _, node := range others[:wanted-len(q.Members)] {
				grow[node] = append(grow[node], q.Name)
			}
		case q.Type == "classic" && !isSide(q) && wanted > 1 && !q.Exclusive && !q.AutoDelete:
			_, mirrored := q.text("ha-mode")
			if mirrored && !v.version.atLeast(4, 0) {
				continue
			}
			h := millrace.Hazard{
				Kind: millrace.HazardReplicas, Severity: warning, Queue: l.name,
				Text: fmt.Sprintf("%q is a classic queue on one of %d nodes, so it stops with that node, and its messages are lost with that disk", q.Name, len(nodes)),
				Fix:  "stop what sends to it, let it run empty, delete it, and declare it as a quorum queue",
			}
			if mirrored {
				h.Text += "; RabbitMQ 4 ignores ha-mode"
			}
			hazards = append(hazards, h)
		}
	}
	var commands []string
	for _, node := range nodes {
		if queues := grow[node]; len(queues) > 0 {
			commands = append(commands, command("rabbitmq-queues", "grow", node, "all", "--vhost-pattern", exactly(v.name), "--queue-pattern", exactly(queues...)))
		}
	}
	if len(few) > 0 {
		hazards = append(hazards, millrace.Hazard{
			Kind: millrace.HazardReplicas, Severity: warning, Queue: l.name, Fix: strings.Join(commands, " && "),
			Text: fmt.Sprintf("the cluster allows %d replicas, and there are fewer of %s, so the loss of one node can stop or lose a queue", wanted, listed(few)),
		})
	}
	return hazards
}
