package subscriber_test

import (
	"strings"
	"sync"
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router/subscriber"
	"github.com/millrace-go/millrace/topology"
)

// They begin before the connection's channel_max is known.
func TestSubscriptionsThatBeginTogetherFindRoomUnderChannelMax(t *testing.T) {
	rig := testrig.New(t)
	rig.Config.Connection.URLs[0] += "?channel_max=4"
	sub, err := subscriber.New(subscriber.Config{Connection: rig.Config.Connection, Logger: testrig.Quiet()})
	testrig.Must(t, err)
	defer sub.Close()

	var callers sync.WaitGroup
	for range 6 {
		queue := testbroker.Name(t)
		callers.Go(func() {
			if _, err := sub.Subscribe(t.Context(), queue); err != nil {
				t.Error(err)
			}
		})
	}
	callers.Wait()
}

func TestASubscriptionThatLeavesNoChannelToSpareFailsAndTheOthersGoOn(t *testing.T) {
	rig := testrig.New(t)
	user := testbroker.Name(t)
	rig.Node.AddUser(t, user, "secret")
	rig.Node.SetPermissions(t, user, "/", testbroker.AllowAll())
	rig.Node.Eval(t, nil, `ok = rabbit_auth_backend_internal:set_user_limits(%s, binary_to_list(%s), <<"test">>)`, user, `{"max-channels": 2}`)
	connection := rig.Config.Connection
	connection.URLs = []string{rig.Node.URLFor(user, "secret", "/")}
	sub, err := subscriber.New(subscriber.Config{Connection: connection, Queues: []topology.Queue{rig.Queue}, Logger: testrig.Quiet()})
	testrig.Must(t, err)
	defer sub.Close()
	first, err := sub.Subscribe(t.Context(), rig.Queue.Name)
	testrig.Must(t, err)

	_, err = sub.Subscribe(t.Context(), testbroker.Name(t))

	if err == nil || !strings.Contains(err.Error(), `{"max-channels": 3}`) {
		t.Fatalf("the second subscription: %v", err)
	}
	rig.Send("after")
	testrig.Await(t, "a message of the first", first).Ack()
}
