package rpc_test

import (
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/rpc"
	"github.com/millrace-go/millrace/topology"
)

func TestMain(m *testing.M) { testbroker.Main(m) }

var must = testrig.Must

type pair struct {
	A float64 `json:"a"`
	B float64 `json:"b"`
}

func add(_ *message.Message, p pair) (float64, error) { return p.A + p.B, nil }

type world struct {
	*testrig.Rig
	t *testing.T
}

func newWorld(t *testing.T) world {
	w := world{testrig.New(t), t}
	w.Queue.Retry = topology.Retry{Attempts: 1}
	return w
}

func (w world) serve(c router.Consumer, commands ...rpc.Command) *router.Router {
	r := w.Router()
	c.Queue = w.Queue
	must(w.t, rpc.Serve(r, c, commands...))
	w.Run(r)
	return r
}

func (w world) client(config rpc.ClientConfig) *rpc.Client {
	if config.Connection.URLs == nil {
		config.Connection = w.Config.Connection
	}
	config.Logger, config.Timeout = testrig.Quiet(), testbroker.Patience
	c, err := rpc.NewClient(config)
	must(w.t, err)
	w.t.Cleanup(func() { must(w.t, c.Close()) })
	return c
}

func (w world) to(command string) rpc.Target {
	return rpc.Target{Queue: w.Queue.Name, Command: command}
}
