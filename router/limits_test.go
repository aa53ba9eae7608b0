package router_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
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
	go func() {
		if r.Ready(ctx) == nil {
			cancel()
		}
	}()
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
		"a user's channels":     {limitAccount, `{"max-channels": 2}`, `'{"max-channels": 5}'`},
		"a user's connections":  {limitAccount, `{"max-connections": 0}`, `'{"max-connections": 2}'`},
		"a vhost's connections": {limitVhost, `{"max-connections": 0}`, `'{"max-connections": 2}'`},
		"a vhost's queues":      {limitVhost, `{"max-queues": 3}`, `'{"max-queues": `},
	} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			c.limit(t, rig, c.limits)
			r, _, _ := withQueues(t, rig, 4)
			uri, err := amqp.ParseURI(rig.Config.Connection.URLs[0])
			must(t, err)
			command := "rabbitmqctl set_user_limits '" + uri.Username + "' "
			if uri.Vhost != "/" {
				command = "rabbitmqctl set_vhost_limits -p '" + uri.Vhost + "' "
			}

			mentions(t, failedStart(t, r), command+c.want)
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

func TestALimitWithNoChannelToSpareFailsTheStartUp(t *testing.T) {
	for _, n := range []int{1, 2} {
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			rig := testrig.New(t)
			limitAccount(t, rig, fmt.Sprintf(`{"max-channels": %d}`, n))
			r, _, _ := withQueues(t, rig, n)

			mentions(t, failedStart(t, r), fmt.Sprintf("needs at least %d channels and can have %d", n+1, n), fmt.Sprintf(`{"max-channels": %d}`, n+1))
		})
	}
}

func TestALimitWithOneChannelToSpareIsEnough(t *testing.T) {
	for _, n := range []int{1, 2} {
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			rig := testrig.New(t)
			limitAccount(t, rig, fmt.Sprintf(`{"max-channels": %d}`, n+1))
			wantQueuesServed(t, rig, n)
		})
	}
}

func TestARouterWhosePublisherIsRefusedAConnectionFailsAtStartUp(t *testing.T) {
	rig := testrig.New(t)
	limitAccount(t, rig, `{"max-connections": 1}`)
	var dials atomic.Int32
	publisherDials := make(chan struct{})
	rig.Config.Connection.ConnectTimeout = testbroker.Patience
	rig.Config.Connection.Client = &millrace.Client{Dial: func(network, address string) (net.Conn, error) {
		if dials.Add(1) == 1 {
			close(publisherDials)
			for len(rig.Events.Of(millrace.EventConnected)) == 0 && t.Context().Err() == nil {
				time.Sleep(time.Millisecond)
			}
			time.Sleep(200 * time.Millisecond) // the broker counts the consumer's a moment after it has opened
		}
		return new(net.Dialer).DialContext(t.Context(), network, address)
	}}
	r, _, _ := withQueues(t, rig, 1)
	testrig.Await(t, "the publisher to dial", publisherDials)

	mentions(t, failedStart(t, r), "/publisher cannot be opened", `{"max-connections": 2}`)
}

func TestALimitOnConnectionsNamesTheChannelMaxThatCallsForMore(t *testing.T) {
	rig := testrig.New(t)
	limitAccount(t, rig, `{"max-connections": 2}`)
	rig.Config.Connection.URLs[0] += "?channel_max=2"
	r, _, _ := withQueues(t, rig, 3)

	mentions(t, failedStart(t, r), "max-connections", "channel_max is 2", "raise channel_max")
}

func TestBindingsThatCannotBeCheckedForLackOfAChannelAreReportedAsALimit(t *testing.T) {
	rig := testrig.New(t)
	limitAccount(t, rig, `{"max-channels": 2}`)
	dial := func() *link.Conn {
		conn, err := link.Dial(t.Context(), rig.Config.Connection)
		must(t, err)
		t.Cleanup(conn.Close)
		return conn
	}
	first := dial()
	testbroker.Eventually(t, "the process to learn the limit", func() bool {
		_, _ = first.Channel()
		return first.Rationed()
	})
	r, _, _ := withQueues(t, rig, 1)
	rig.Run(r)

	testbroker.Eventually(t, "the spare channel to be taken", func() bool {
		_, err := dial().LastingChannel(0)
		return err == nil
	})

	var found millrace.Hazard
	testbroker.Eventually(t, "a hazard of the queue", func() bool {
		for _, e := range rig.Events.Of(millrace.EventHazard) {
			if errors.As(e.Err, &found) && strings.Contains(found.Text, "to exchange") {
				return true
			}
		}
		return false
	})
	if found.Kind != millrace.HazardLimit || !strings.Contains(found.Fix, "set_user_limits") {
		t.Errorf("got %+v", found)
	}
}
