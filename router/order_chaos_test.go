package router_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

// replicas are three worker processes on one queue of 200 keys. A tenth of their
// attempts fail, and each success is appended to one file.
type replicas struct {
	*testrig.Rig
	t       *testing.T
	proxies []*testbroker.Proxy
	workers []*supervisor
	ledger  string
}

func startReplicas(t *testing.T, ordered bool, nodes ...*testbroker.Node) *replicas {
	r := &replicas{Rig: testrig.On(t, nodes[0]), t: t, ledger: newLedger(t)}
	r.Queue.Ordered, r.Queue.Retry = ordered, topology.Retry{Attempts: 20, Delays: topology.FixedDelay(20 * time.Millisecond)}
	r.Declare()
	var urls []string
	for _, node := range nodes {
		proxy := node.Proxy(t)
		r.proxies, urls = append(r.proxies, proxy), append(urls, proxy.URL())
	}
	for i := range 3 {
		first := i % len(urls)
		r.workers = append(r.workers, supervise(t, workerSpec{
			URLs: slices.Concat(urls[first:], urls[:first]), Queues: []topology.Queue{r.Queue}, Workers: 32, Work: 2 * time.Millisecond,
			Ledger: r.ledger, Keys: true, Order: ordered,
		}))
	}
	return r
}

// A fault strikes every replica, since any may be the active one.

func (r *replicas) deploy() {
	for _, w := range r.workers {
		w.deploy()
		time.Sleep(200 * time.Millisecond)
	}
}

func (r *replicas) kill() {
	for _, w := range r.workers {
		w.kill()
	}
}

func (r *replicas) cutLinks() {
	for _, proxy := range r.proxies {
		proxy.Cut()
	}
}

// run sends n messages, with a fault as each batch is being handled. It returns those
// that the ledger has out of order.
func (r *replicas) run(n int, faults ...func()) []string {
	t, sent := r.t, keyed("random", n, 200)
	pub, err := publisher.New(publisher.Config{Connection: r.Config.Connection, Logger: testrig.Quiet(), Buffer: publisher.Buffer{MaxAge: 2 * time.Minute}})
	must(t, err)
	defer pub.Close()
	awaitHandled := func(n int) {
		testbroker.Within(t, 4*time.Minute, fmt.Sprint(n, " messages to be handled"), func() bool {
			time.Sleep(50 * time.Millisecond)
			return len(readLedger(t, r.ledger)) >= n
		})
	}
	size := (n + len(faults) - 1) / len(faults)
	for round, fault := range faults {
		var results []*publisher.Result
		for _, id := range sent[round*size : min((round+1)*size, n)] {
			results = append(results, pub.PublishAsync(r.Queue.Name, message.NewMessage(id, nil)))
		}
		for _, result := range results {
			must(t, result.Wait(context.Background()))
		}
		awaitHandled(round*size + size/10)
		fault()
	}
	awaitHandled(n)
	for _, w := range r.workers {
		w.stop()
	}
	handled := ledgerInOrder(t, r.ledger)
	wrong := outOfOrder(handled)
	t.Logf("RabbitMQ %s: %d messages, %d repeats, %d out of order", r.Node.Version(), n, len(handled)-n, len(wrong))
	if parked := r.Node.Depth(t, r.DLQ()); parked > 0 {
		t.Errorf("%d were parked", parked)
	}
	return wrong
}

func TestThreeReplicasKeepTheOrderThroughDeploysKillsAndCutLinks(t *testing.T) {
	t.Run("the ledger finds disorder without an Order", func(t *testing.T) {
		r := startReplicas(t, false, testbroker.Shared(t))
		if wrong := r.run(2000, r.deploy); len(wrong) == 0 {
			t.Error("none was out of order")
		}
	})
	t.Run("and none with it", func(t *testing.T) {
		r := startReplicas(t, true, testbroker.Shared(t))
		if wrong := r.run(50_000, slices.Repeat([]func(){r.deploy, r.kill, r.cutLinks}, 4)...); len(wrong) > 0 {
			t.Errorf("out of order: %v", wrong[:min(len(wrong), 20)])
		}
	})
}
