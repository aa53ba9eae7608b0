package router_test

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/ThreeDotsLabs/watermill/pubsub/gochannel"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
)

type closedPublisher struct{}

func (closedPublisher) Publish(string, ...*message.Message) error { return errors.New("closed") }
func (closedPublisher) Close() error                              { return nil }

func TestAHandlerAddedToWatermillsRouterDoesNotSpinAndIsNamed(t *testing.T) {
	for name, handle := range map[string]message.HandlerFunc{
		"an error":              func(*message.Message) ([]*message.Message, error) { return nil, errors.New("boom") },
		"a panic":               func(*message.Message) ([]*message.Message, error) { panic("oops") },
		"a nack":                func(msg *message.Message) ([]*message.Message, error) { msg.Nack(); return nil, nil },
		"output that's refused": message.PassthroughHandler,
	} {
		t.Run(name, func(t *testing.T) {
			rig, channel := testrig.New(t), gochannel.NewGoChannel(gochannel.Config{}, nil)
			var log testrig.Lines
			var calls testrig.Log[time.Time]
			rig.Config.Logger = slog.New(slog.NewTextHandler(&log, nil))
			r := rig.Router()
			testrig.Must(t, r.Handle(router.Consumer{Queue: rig.Queue}, func(*message.Message) error { return nil }))
			r.Watermill().AddHandler("stray", "events", channel, "out", closedPublisher{}, func(msg *message.Message) ([]*message.Message, error) {
				calls.Add(time.Now())
				return handle(msg)
			})
			rig.Run(r)
			testrig.Must(t, channel.Publish("events", message.NewMessage("a", nil)))
			if at := calls.Wait(t, 4); at[3].Sub(at[0]) < 3*backoff.Pause {
				t.Errorf("4 calls in %v", at[3].Sub(at[0]))
			}
			if !strings.Contains(log.String(), "add it with Router.Handle") {
				t.Errorf("the log has no fix:\n%s", &log)
			}
		})
	}
}
