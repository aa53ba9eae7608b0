package subscriber_test

import (
	"sync"
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router/subscriber"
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
