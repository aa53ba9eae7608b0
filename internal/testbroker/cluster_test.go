//go:build slow

package testbroker_test

import (
	"slices"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
)

// One cluster serves every subtest, since starting it is what costs.
func TestSlowCluster(t *testing.T) {
	cluster := testbroker.Cluster(t)
	queue := declareQuorum(t, cluster[1])
	send := func(t *testing.T, via *testbroker.Node) {
		t.Helper()
		via.Publish(t, "", queue, amqp.Publishing{Body: []byte(t.Name())})
	}
	receive := func(t *testing.T, via *testbroker.Node) {
		t.Helper()
		if got := string(via.Take(t, queue, 1)[0].Body); got != t.Name() {
			t.Errorf("took the message of %s", got)
		}
	}

	t.Run("serves one queue at three addresses", func(t *testing.T) {
		urls := cluster.URLs()
		if len(urls) != 3 {
			t.Fatalf("the addresses are %q", urls)
		}
		for _, url := range urls {
			ch, err := dial(t, url, amqp.Config{}).Channel()
			check(t, err)
			_, err = ch.QueueDeclarePassive(queue, true, false, false, false, nil)
			check(t, err)
		}
		if leader := cluster.Leader(t, queue); leader != cluster[1] {
			t.Errorf("the leader is %s, want %s, where the queue was declared", leader.Name(), cluster[1].Name())
		}
	})

	t.Run("elects another leader after a kill, and takes the old one back", func(t *testing.T) {
		old := cluster.Leader(t, queue)
		send(t, old)
		old.Kill(t)
		if cluster.Leader(t, queue) == old {
			t.Fatal("the dead node still leads")
		}
		old.Restart(t)
		receive(t, old)
	})

	t.Run("keeps a message through the death of every node", func(t *testing.T) {
		send(t, cluster[0])
		for _, node := range slices.Backward(cluster) {
			node.Kill(t)
		}
		cluster.Revive(t)
		receive(t, cluster[2])
	})
}
