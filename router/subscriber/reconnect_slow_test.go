//go:build slow && !race

package subscriber_test

import (
	"context"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/ThreeDotsLabs/watermill/pubsub/tests"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router/subscriber"
)

// Watermill's TestReconnect reads its list of sent messages while a goroutine
// still appends to it. So it cannot run with the race detector, and the last
// message must not arrive before that goroutine has caught up.
type lastIsLate struct{ *subscriber.Subscriber }

func (s lastIsLate) Subscribe(ctx context.Context, topic string) (<-chan *message.Message, error) {
	seen := map[string]bool{}
	late, _ := message.MessageTransformSubscriberDecorator(func(msg *message.Message) {
		if seen[msg.UUID] = true; len(seen) == 10_000 {
			time.Sleep(2 * time.Second)
		}
	})(s.Subscriber)
	return late.Subscribe(ctx, topic)
}

func TestSlowWithoutRaceWatermillsReconnect(t *testing.T) {
	rig := testrig.On(t, testbroker.Private(t))
	suite := tests.TestContext{TestID: tests.NewTestID(), Features: tests.Features{RestartServiceCommand: rig.Node.RestartCommand()}}
	tests.TestReconnect(t, suite, func(*testing.T) (message.Publisher, message.Subscriber) {
		return rig.Publisher(), lastIsLate{open(rig, subscriber.Config{})}
	})
}
