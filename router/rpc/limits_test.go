package rpc_test

import (
	"testing"

	"github.com/millrace-go/millrace"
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
