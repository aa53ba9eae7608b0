//go:build slow

package doctor_test

import (
	"bytes"
	"fmt"
	"net/http"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/topology"
)

func TestSlowReplicasAreCountedOnACluster(t *testing.T) {
	nodes := testbroker.Cluster(t, testbroker.WithManagement(), testbroker.WithoutStrict())
	w := newWorld(t, nodes[0])
	w.ladder(topology.Ladder{})
	w.wantClean()

	w.foreign("single", amqp.Table{"x-queue-type": "quorum", "x-quorum-initial-group-size": 1, "x-delivery-limit": 1_000_000})
	w.cure(w.wantOne(millrace.HazardReplicas, `fewer of "single"`))

	w.declare(topology.Queue{Name: "classic", Type: topology.Classic, Retry: topology.Retry{Attempts: 1}})
	w.wantOne(millrace.HazardReplicas, "on one of 3 nodes")
	w.config.Queues = w.config.Queues[:1]

	nodes[2].Kill(t)
	if h := w.wantOne(millrace.HazardReplicas, nodes[2].Name()); h.Severity != millrace.SeverityWarning {
		t.Errorf("with a majority left: %+v", h)
	}
}

func TestSlowTheFixEndsTheStallThatARestartLeaves(t *testing.T) {
	w := emptyWorld(t, managed(t))
	for i := range 12 {
		w.declare(topology.Queue{Name: fmt.Sprint("q", i), Retry: topology.Retry{Delays: topology.FixedDelay(2 * time.Second)}})
	}
	// Whether a queue stalls depends on the order in which the broker starts them.
	for round := range 6 {
		for _, q := range w.config.Queues {
			w.api(http.MethodPost, "exchanges/VHOST/amq.default/publish",
				fmt.Sprintf(`{"routing_key":"%s.retry.2s","properties":{"delivery_mode":2},"payload":"","payload_encoding":"string"}`, q.Layout.Name))
		}
		w.node.Stop(t)
		w.node.Restart(t)
		var hazards []millrace.Hazard
		testbroker.Eventually(t, "the retries to arrive, or to stall", func() bool {
			arrived := w.api(http.MethodGet, "queues/VHOST?columns=messages_ready&page=1&use_regex=true&name=q%5Cd%2B%24", "")
			hazards = w.check().Hazards
			return len(hazards) > 0 || bytes.Count(arrived, fmt.Appendf(nil, ":%d}", round+1)) == len(w.config.Queues) && !bytes.Contains(arrived, []byte("{}"))
		})
		if len(hazards) > 0 {
			t.Log(len(hazards), "stalled, such as:", hazards[0])
			w.cureAll(hazards)
			return
		}
	}
	t.Skip("no restart left a stall")
}
