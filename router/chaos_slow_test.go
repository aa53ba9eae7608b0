//go:build slow

package router_test

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

var (
	chaosSeed     = flag.Uint64("chaos.seed", 1, "chooses the faults and the failing messages")
	chaosMessages = flag.Int("chaos.messages", 50_000, "how many are sent")
)

func TestSlowChaosOnACluster(t *testing.T) {
	// The root package has a restart test with the broker's default timer.
	nodes := testbroker.Cluster(t, testbroker.WithShortStalls())

	t.Run("the ledger catches a loss when workers ack first", func(t *testing.T) {
		c := newChaos(t, nodes, router.AckAtMostOnce, 20*time.Millisecond)
		if lost := c.run(2000, c.killWorker, c.killWorker, c.killWorker); len(lost) == 0 {
			t.Error("nothing was lost")
		}
	})

	t.Run("no confirmed message is lost", func(t *testing.T) {
		c := newChaos(t, nodes, router.AckAuto, 0)
		faults := []func(){c.killLeader, c.killLeader, c.killFollower}
		for range 6 {
			faults = append(faults, c.killWorker, c.cutLinks)
		}
		c.random.Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })
		if lost := c.run(*chaosMessages, faults...); len(lost) > 0 {
			t.Errorf("%d were lost, among them %v", len(lost), lost[:min(len(lost), 20)])
		}
	})

	t.Run("no key's messages are out of order", func(t *testing.T) {
		r := startReplicas(t, true, nodes...)
		r.Config.Connection.URLs = nodes.URLs()
		c := &chaos{Rig: r.Rig, t: t, nodes: nodes, random: rand.New(rand.NewPCG(*chaosSeed, 0))}
		faults := append(slices.Repeat([]func(){r.deploy, r.kill, r.cutLinks}, 4), c.killLeader, c.killLeader, c.killFollower)
		c.random.Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })
		if wrong := r.run(*chaosMessages, append(faults, func() { nodes.Revive(t) })...); len(wrong) > 0 {
			t.Errorf("out of order: %v", wrong[:min(len(wrong), 20)])
		}
	})
}

type chaos struct {
	*testrig.Rig
	t       *testing.T
	nodes   testbroker.Nodes
	proxies []*testbroker.Proxy
	workers []*supervisor
	random  *rand.Rand
	ledger  string
}

func newChaos(t *testing.T, nodes testbroker.Nodes, ack router.AckMode, work time.Duration) *chaos {
	c := &chaos{Rig: testrig.On(t, nodes[0]), t: t, nodes: nodes, random: rand.New(rand.NewPCG(*chaosSeed, 0)), ledger: newLedger(t)}
	if ack == router.AckAtMostOnce {
		c.Queue.Retry = topology.Retry{Attempts: 1}
	}
	c.Declare()
	var urls []string
	for _, node := range nodes {
		proxy := node.Proxy(t)
		c.proxies, urls = append(c.proxies, proxy), append(urls, proxy.URL())
	}
	c.Config.Connection.URLs = urls
	for i := range 2 {
		c.workers = append(c.workers, supervise(t, workerSpec{
			URLs: slices.Concat(urls[i+1:], urls[:i+1]), Queues: []topology.Queue{c.Queue}, Workers: 32, Ack: ack, Work: work, Ledger: c.ledger,
		}))
	}
	return c
}

func (c *chaos) killLeader() { c.kill(func(leader, n *testbroker.Node) bool { return n == leader }) }

func (c *chaos) killFollower() { c.kill(func(leader, n *testbroker.Node) bool { return n != leader }) }

// kill leaves the node down until the next is to die.
func (c *chaos) kill(choose func(leader, n *testbroker.Node) bool) {
	c.nodes.Revive(c.t)
	leader := c.nodes.Leader(c.t, c.Queue.Name)
	c.nodes[slices.IndexFunc(c.nodes, func(n *testbroker.Node) bool { return choose(leader, n) })].Kill(c.t)
}

func (c *chaos) killWorker() {
	w := c.workers[c.random.IntN(len(c.workers))]
	w.mu.Lock()
	defer w.mu.Unlock()
	_ = w.process.Kill() // fails only if it is dead already
}

func (c *chaos) cutLinks() {
	for _, proxy := range c.proxies {
		proxy.Cut()
	}
}

// run sends n messages, a tenth of them failing, in a batch for each fault. A
// fault strikes while its batch is being sent and handled. It returns the
// confirmed messages that were neither handled nor parked.
func (c *chaos) run(n int, faults ...func()) (lost []string) {
	t := c.t
	pub, err := publisher.New(publisher.Config{Connection: c.Config.Connection, Logger: testrig.Quiet(), Buffer: publisher.Buffer{MaxAge: 2 * time.Minute}})
	must(t, err)
	defer pub.Close()
	var confirmed ids
	batch := n/len(faults) + 1
	for round, fault := range faults {
		msgs := make([]*message.Message, batch)
		for i := range msgs {
			kind := "good"
			if roll := c.random.IntN(100); roll < 10 {
				kind = map[bool]string{true: "bad", false: "flaky"}[roll < 2]
			}
			msgs[i] = message.NewMessage(fmt.Sprintf("%s-%d", kind, round*batch+i), nil)
		}
		var sending sync.WaitGroup
		sending.Go(func() { c.send(pub, msgs, &confirmed) })
		c.waitFor("the workers", func() bool { return len(readLedger(t, c.ledger)) > round*batch*9/10+batch/10 })
		fault()
		sending.Wait()
	}
	c.nodes.Revive(t)
	if confirmed.Len() < n {
		t.Errorf("only %d of %d were confirmed", confirmed.Len(), n)
	}

	handled, parked := c.settle(confirmed.All())
	duplicates := 0
	for _, id := range confirmed.All() {
		times := handled[id] + parked[id]
		if duplicates += max(times-1, 0); times == 0 {
			lost = append(lost, id)
		}
	}
	t.Logf("seed %d: confirmed %d, handled %d, parked %d, duplicates %d, lost %d", *chaosSeed, confirmed.Len(), len(handled), len(parked), duplicates, len(lost))
	return lost
}

// send tries again those that the broker refused, as an application would.
func (c *chaos) send(pub *publisher.Publisher, msgs []*message.Message, confirmed *ids) {
	for try := 0; try < 20 && len(msgs) > 0; try++ {
		time.Sleep(time.Duration(try) * 100 * time.Millisecond)
		results := make([]*publisher.Result, len(msgs))
		for i, msg := range msgs {
			results[i] = pub.PublishAsync(c.Queue.Name, msg)
		}
		var failed []*message.Message
		for i, result := range results {
			if result.Wait(context.Background()) == nil {
				confirmed.Add(msgs[i].UUID)
			} else {
				failed = append(failed, msgs[i])
			}
		}
		msgs = failed
	}
}

// settle waits until every message is accounted for, or the broker has none
// left that could be.
func (c *chaos) settle(confirmed []string) (handled, parked map[string]int) {
	parked = map[string]int{}
	c.waitFor("the queues to empty", func() bool {
		empty := c.brokerIsEmpty()
		for _, raw := range c.Node.Take(c.t, c.DLQ(), c.Node.Depth(c.t, c.DLQ())) {
			msg, _ := millrace.Marshaler{}.Unmarshal(raw)
			if failure, _ := millrace.FailureOf(msg); failure.Reason != millrace.ReasonExhausted {
				c.t.Errorf("%s was parked: %+v", msg.UUID, failure)
			}
			parked[msg.UUID]++
		}
		handled = readLedger(c.t, c.ledger)
		return empty || !slices.ContainsFunc(confirmed, func(id string) bool { return handled[id]+parked[id] == 0 })
	})
	for _, w := range c.workers {
		w.stop()
	}
	return readLedger(c.t, c.ledger), parked
}

// brokerIsEmpty counts unacked messages too. The broker's figures lag by up to
// 5 s, and a message can move between queues as they are read, so it looks twice.
func (c *chaos) brokerIsEmpty() bool {
	for _, pause := range []time.Duration{0, 6 * time.Second} {
		time.Sleep(pause)
		table, err := c.Node.Ctl("list_queues", "name", "messages", "--silent")
		if err != nil {
			return false
		}
		for line := range strings.Lines(table) {
			if f := strings.Fields(line); len(f) > 0 && strings.HasPrefix(f[0], c.Queue.Name) && f[0] != c.DLQ() && f[len(f)-1] != "0" {
				return false
			}
		}
	}
	return true
}

func (c *chaos) waitFor(what string, done func() bool) {
	pause := time.Duration(max(*chaosMessages/500, 100)) * time.Millisecond // a longer ledger takes longer to fill, and to read
	for deadline := time.Now().Add(1200 * pause); !done(); time.Sleep(pause) {
		if time.Now().After(deadline) {
			c.nodes.Revive(c.t)
			queues, _ := c.Node.Ctl("list_queues", "name", "messages_ready", "messages_unacknowledged", "messages", "consumers", "leader")
			consumers, _ := c.Node.Ctl("list_consumers")
			c.t.Fatalf("gave up waiting for %s, with %d handled:\n%s%s", what, len(readLedger(c.t, c.ledger)), queues, consumers)
		}
	}
}
