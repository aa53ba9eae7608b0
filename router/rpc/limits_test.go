package rpc_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/rpc"
	"github.com/millrace-go/millrace/topology"
)

func TestOneChannelIsEnoughForAClient(t *testing.T) {
	w := newWorld(t)
	w.serve(router.Consumer{}, rpc.NewCommand("add", add))
	c := w.client(rpc.ClientConfig{
		Connection: millrace.Connection{URLs: []string{w.Node.URL() + "?channel_max=1"}},
		Queues:     []topology.Queue{w.Queue},
	})

	sum, err := rpc.Call[float64](t.Context(), c, w.to("add"), pair{1, 2})

	if must(t, err); sum != 3 {
		t.Errorf("got %v", sum)
	}
}

func TestAQueueThatDoesNotConfirmHoldsUpNoOthersCalls(t *testing.T) {
	w := newWorld(t)
	w.serve(router.Consumer{}, rpc.NewCommand("add", add))
	stuck := topology.Queue{Name: testbroker.Name(t)}
	must(t, topology.Declare(t.Context(), w.Config.Connection, stuck))
	c, resume := w.client(rpc.ClientConfig{}), w.Node.SuspendLeader(t, stuck.Name)
	var callers sync.WaitGroup
	t.Cleanup(callers.Wait)
	const calls = 1000
	for range calls {
		callers.Go(func() { _, _ = rpc.Call[float64](t.Context(), c, rpc.Target{Queue: stuck.Name}, pair{}) })
	}
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()

	for range 20 {
		_, err := rpc.Call[float64](ctx, c, w.to("add"), pair{1, 2})
		must(t, err)
	}

	resume()
	w.Node.WaitDepth(t, stuck.Name, calls)
}
