package testbroker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
)

const clusterSize = 3

// Nodes are the members of a cluster. Each can be killed, restarted and put
// behind a [Proxy] by itself.
type Nodes []*Node

// Cluster starts three clustered nodes that last as long as the test. That takes
// about half a minute, so it belongs under the slow build tag. A quorum queue
// gets a replica on each node. Under -short it skips the test.
func Cluster(t testing.TB, opts ...Option) Nodes {
	t.Helper()
	skipIfShort(t)
	s, err := newSite(t.Context())
	must(t, err)
	t.Cleanup(s.close)

	// One at a time, each told of those before it: nodes that boot together can
	// form separate clusters.
	var nodes Nodes
	for range clusterSize {
		n := &Node{site: s}
		n.closeWith(t)
		must(t, n.create(t.Context(), append(slices.Clip(opts), joining(nodes))))
		nodes = append(nodes, n)
	}
	nodes.waitWhole(t)
	return nodes
}

func joining(peers Nodes) Option {
	if len(peers) == 0 {
		return WithConfig()
	}
	lines := []string{"cluster_formation.peer_discovery_backend = classic_config"}
	for i, peer := range peers {
		lines = append(lines, fmt.Sprintf("cluster_formation.classic_config.nodes.%d = %s", i+1, peer.name))
	}
	return WithConfig(lines...)
}

// URLs returns each node's [Node.URL], whether it is up or not.
func (c Nodes) URLs() []string {
	urls := make([]string, len(c))
	for i, n := range c {
		urls[i] = n.URL()
	}
	return urls
}

// Leader returns the node that leads a quorum queue, or holds a classic one. It
// asks whichever node is up, and during an election it waits for the result.
func (c Nodes) Leader(t testing.TB, queue string) *Node {
	t.Helper()
	var name string
	poll(t, "a leader of "+queue, func() (failures error) {
		for _, n := range c {
			var err error
			if name, err = n.queueLeader(queue); err == nil {
				return nil
			}
			failures = errors.Join(failures, err)
		}
		return failures
	})
	i := slices.IndexFunc(c, func(n *Node) bool { return n.name == name })
	if i < 0 {
		t.Fatalf("testbroker: %s is led by %s, which is not among these nodes", queue, name)
	}
	return c[i]
}

// Revive starts every node that is down, and returns once the cluster is whole.
// After the last node has gone down, use this and not [Node.Restart]: a node
// that boots alone waits for the others.
func (c Nodes) Revive(t testing.TB) {
	t.Helper()
	failures := make([]error, len(c))
	var booting sync.WaitGroup
	for i, n := range c {
		booting.Go(func() {
			n.mu.Lock()
			defer n.mu.Unlock()
			if n.vm == nil {
				failures[i] = n.boot(context.Background())
			}
		})
	}
	booting.Wait()
	must(t, errors.Join(failures...))
	c.waitWhole(t)
}

func (c Nodes) waitWhole(t testing.TB) {
	t.Helper()
	for _, n := range c {
		poll(t, n.name+" to see its cluster", func() error {
			var running []string
			if err := n.eval(&running, `[atom_to_binary(N) || N <- rabbit_nodes:all_running()]`); err != nil {
				return err
			}
			if len(running) < len(c) {
				return fmt.Errorf("it sees only %v", running)
			}
			return nil
		})
	}
}
