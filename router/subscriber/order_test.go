package subscriber_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/subscriber"
)

var byLetter = &router.Order{Key: func(msg *message.Message) string { return msg.UUID[:1] }}

func TestANackedMessageComesAgainAheadOfItsKey(t *testing.T) {
	rig := testrig.New(t)
	messages := subscribe(rig, open(rig, subscriber.Config{Order: byLetter}))
	next := func(want string) *message.Message {
		t.Helper()
		msg := testrig.Await(t, want, messages)
		if msg.UUID != want {
			t.Fatalf("got %s, want %s", msg.UUID, want)
		}
		return msg
	}
	rig.Send("a1", "a2")
	first := next("a1")
	rig.Send("b1")
	next("b1").Ack()
	first.Nack()
	next("a1").Ack()
	next("a2").Ack()
}

func TestUnderAnOrderAStackThatKnowsNothingOfItRetriesInPlace(t *testing.T) {
	rig := testrig.New(t)
	stack, err := middleware.Stack(middleware.Config{Queue: rig.Queue, Publisher: rig.Publisher(), Logger: testrig.Quiet()})
	must(t, err)
	r := message.NewDefaultRouter(nil)
	var calls testrig.Log[string]
	r.AddNoPublisherHandler("h", rig.Queue.Name, open(rig, subscriber.Config{Order: byLetter}), func(msg *message.Message) error {
		if calls.Add(msg.UUID); msg.UUID == "a1" {
			return errors.New("flaky")
		}
		return nil
	}).AddMiddleware(stack...)
	result := make(chan error, 1)
	go func() { result <- r.Run(context.Background()) }()
	testrig.Await(t, "the router", r.Running())
	rig.Send("a1", "a2")

	if got := calls.Wait(t, 4); !slices.Equal(got, []string{"a1", "a1", "a1", "a2"}) {
		t.Errorf("the calls were %v", got)
	}
	if _, failure := rig.DeadLetter(); failure.OrderKey != "a" || failure.Attempts != 3 {
		t.Errorf("%+v", failure)
	}
	must(t, errors.Join(r.Close(), <-result))
}

func TestAnOrderAtMostOnceIsRefused(t *testing.T) {
	rig := testrig.New(t)
	if _, err := subscriber.New(subscriber.Config{Connection: rig.Config.Connection, Order: byLetter, AtMostOnce: true}); err == nil || !strings.Contains(err.Error(), "skip") {
		t.Error(err)
	}
}
