package router_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// withQueues returns a router for n queues, whose handlers fail each message once.
func withQueues(t *testing.T, rig *testrig.Rig, n int) (_ *router.Router, queues []string, handled *ids) {
	t.Helper()
	r, handled := rig.Router(), &ids{}
	for i := range n {
		q := rig.Queue
		q.Name = fmt.Sprint(q.Name, "-", i)
		q.Bindings = []topology.Binding{{Exchange: q.Name, Key: "key"}}
		queues = append(queues, q.Name)
		must(t, r.Handle(router.Consumer{Queue: q}, func(msg *message.Message) error {
			if msg.Metadata[millrace.HeaderWorkQueue] == "" {
				return errFlaky
			}
			handled.Add(msg.UUID)
			return nil
		}))
	}
	return r, queues, handled
}

func wantQueuesServed(t *testing.T, rig *testrig.Rig, n int) {
	t.Helper()
	r, queues, handled := withQueues(t, rig, n)
	rig.Run(r)
	for _, queue := range queues {
		must(t, r.Publisher().Publish(queue, message.NewMessage(queue, []byte("{}"))))
	}
	waitForAll(t, handled, queues)
}

func failedStart(t *testing.T, r *router.Router) error {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), testbroker.Patience)
	defer cancel()
	err := r.Run(ctx)
	if ctx.Err() != nil {
		t.Fatalf("it did not fail at start-up: %v", err)
	}
	return err
}

func limitAccount(t *testing.T, rig *testrig.Rig, limits string) {
	t.Helper()
	user := testbroker.Name(t)
	rig.Node.AddUser(t, user, "secret")
	rig.Node.SetPermissions(t, user, "/", testbroker.AllowAll())
	rig.Node.Eval(t, nil, `ok = rabbit_auth_backend_internal:set_user_limits(%s, binary_to_list(%s), <<"test">>)`, user, limits)
	rig.Config.Connection.URLs = []string{rig.Node.URLFor(user, "secret", "/")}
}

func limitVhost(t *testing.T, rig *testrig.Rig, limits string) {
	t.Helper()
	vhost := testbroker.Name(t)
	rig.Node.AddVhost(t, vhost)
	rig.Node.Eval(t, nil, `ok = rabbit_vhost_limit:parse_set(%s, %s, <<"test">>)`, vhost, limits)
	rig.Config.Connection.URLs = []string{rig.Node.URLFor("guest", "guest", vhost)}
}

func TestMoreQueuesThanChannelMaxAllowsGetFurtherConnections(t *testing.T) {
	for _, limit := range []string{"2", "5"} {
		t.Run(limit, func(t *testing.T) {
			rig := testrig.New(t)
			rig.Config.Connection.URLs[0] += "?channel_max=" + limit
			wantQueuesServed(t, rig, 6)
			rig.Events.WantNone(t, millrace.EventDisconnected, millrace.EventInterrupted)
		})
	}
}

func TestAQueueThatNeedsMoreThanChannelMaxFailsAtStartUp(t *testing.T) {
	for name, c := range map[string]struct {
		limit, need string
		priorities  bool
	}{"one level": {"1", "2", false}, "four levels": {"2", "5", true}} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			rig.Config.Connection.URLs[0] += "?channel_max=" + c.limit
			rig.Queue.Priorities = c.priorities
			r, _, _ := withQueues(t, rig, 1)

			mentions(t, failedStart(t, r), "needs "+c.need+" channels", "channel_max is "+c.limit, "raise channel_max")
		})
	}
}

func TestARoutersConnectionsShareTheAccountsChannels(t *testing.T) {
	rig := testrig.New(t)
	limitAccount(t, rig, `{"max-channels": 5}`)

	wantQueuesServed(t, rig, 4)

	if n := len(rig.Events.Of(millrace.EventDisconnected)); n > 4 {
		t.Errorf("connections were lost %d times", n)
	}
}

func TestALimitThatLeavesTooLittleIsNamedAtStartUp(t *testing.T) {
	for name, c := range map[string]struct {
		limit  func(*testing.T, *testrig.Rig, string)
		limits string
		want   string
	}{
		"a user's channels":     {limitAccount, `{"max-channels": 2}`, "max-channels"},
		"a user's connections":  {limitAccount, `{"max-connections": 0}`, "set_user_limits"},
		"a vhost's connections": {limitVhost, `{"max-connections": 0}`, "set_vhost_limits"},
		"a vhost's queues":      {limitVhost, `{"max-queues": 3}`, "queue limit"},
	} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			c.limit(t, rig, c.limits)
			r, _, _ := withQueues(t, rig, 4)

			mentions(t, failedStart(t, r), c.want)
		})
	}
}

func TestARouterWithOnlyOneOfItsConnectionsSaysSo(t *testing.T) {
	rig := testrig.New(t)
	limitAccount(t, rig, `{"max-connections": 1}`)
	r, _, _ := withQueues(t, rig, 1)
	must(t, r.Publisher().Ready(t.Context()))
	testbroker.Eventually(t, "the broker to count the connection", func() bool {
		conn, err := amqp.Dial(rig.Config.Connection.URLs[0])
		if err == nil {
			_ = conn.Close()
		}
		return err != nil
	})

	mentions(t, failedStart(t, r), "max-connections", "a router needs two")
}
