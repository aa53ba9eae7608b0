package router_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	wmiddleware "github.com/ThreeDotsLabs/watermill/message/router/middleware"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func TestWrongConsumersAreRefusedWithTheFieldsName(t *testing.T) {
	rig := testrig.New(t)
	r := rig.Router()
	handle := recording(new(ids))
	q := topology.Queue{Name: "q"}
	must(t, r.Handle(router.Consumer{Queue: topology.Queue{Name: "taken"}}, handle))
	for want, c := range map[string]router.Consumer{
		"Name":                {},
		"Workers":             {Queue: q, Workers: -1},
		"Prefetch is 2":       {Queue: q, Workers: 4, Prefetch: 2},
		"Prefetch is 70000":   {Queue: q, Prefetch: 70_000},
		"Timeout is 30ns":     {Queue: q, Timeout: 30},
		"Ack is 9":            {Queue: q, Ack: 9},
		"Queue.Retry":         {Queue: topology.Queue{Name: "q", Retry: topology.Retry{Attempts: 2}}, Ack: router.AckAtMostOnce},
		"Breaker":             {Queue: q, Ack: router.AckAtMostOnce, Breaker: &middleware.BreakerConfig{}},
		"Poison.Schema":       {Queue: q, Poison: middleware.PoisonConfig{Schema: []byte("{")}},
		"middleware.Dispatch": {Queue: topology.Queue{Name: "taken"}, Name: "other"},
		"set Name":            {Queue: q, Name: "taken"},
	} {
		mentions(t, r.Handle(c, handle), want)
	}
	mentions(t, r.Handle(router.Consumer{Queue: q}, router.Typed[int](nil)), "handler is nil")

	_, err := router.New(router.Config{})
	mentions(t, err, "URLs")
	_, err = router.New(router.Config{Connection: rig.Config.Connection, DrainTimeout: 45})
	mentions(t, err, "DrainTimeout")
	mentions(t, rig.Router().Run(t.Context()), "Handle")
}

func TestARunningRouterRefusesHandlersAndASecondRun(t *testing.T) {
	rig := testrig.New(t)
	r := rig.Start(router.Consumer{}, recording(new(ids)))
	mentions(t, r.Handle(router.Consumer{Queue: topology.Queue{Name: "late"}}, recording(new(ids))), "before Run")
	mentions(t, r.Run(t.Context()), "twice")
	rig.Finish(r)
}

func TestARefusalAtStartUpEndsRunAndTouchesNoMessage(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		spoil func(*testrig.Rig)
		want  error
	}{
		"password": {func(r *testrig.Rig) { r.Config.Connection.URLs[0] = r.Node.URLFor("guest", "s3cret", "/") }, millrace.ErrAccessRefused},
		"vhost":    {func(r *testrig.Rig) { r.Config.Connection.URLs[0] = r.Node.URLFor("guest", "guest", "none") }, millrace.ErrAccessRefused},
		"conflict": {func(r *testrig.Rig) { r.Declare(); r.Queue.MaxLength = 5 }, topology.ErrConflict},
		"missing":  {func(r *testrig.Rig) { r.Queue.Declare = topology.VerifyOnly }, topology.ErrMissing},
	} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			healthy := testrig.On(t, rig.Node)
			healthy.Declare()
			healthy.Send("order")
			c.spoil(rig)
			r := rig.Router()
			must(t, r.Handle(router.Consumer{Queue: healthy.Queue}, recording(new(ids))))
			must(t, r.Handle(router.Consumer{Queue: rig.Queue}, recording(new(ids))))

			ctx, cancel := context.WithTimeout(t.Context(), testbroker.Patience)
			defer cancel()
			if err := r.Run(ctx); !errors.Is(err, c.want) || strings.Contains(err.Error(), "s3cret") {
				t.Errorf("Run returned %v", err)
			}
			if err := r.Ready(ctx); !errors.Is(err, c.want) {
				t.Errorf("Ready returned %v", err)
			}
			if rig.Node.Take(t, healthy.Queue.Name, 1)[0].Redelivered {
				t.Error("the other queue's message was fetched")
			}
		})
	}
}

func TestAUsersMiddlewareRunsInsideTheStack(t *testing.T) {
	rig := testrig.New(t)
	r := rig.Router()
	r.Watermill().AddMiddleware(wmiddleware.InstantAck, func(message.HandlerFunc) message.HandlerFunc {
		return func(*message.Message) ([]*message.Message, error) { panic("in a middleware") }
	})
	must(t, r.Handle(router.Consumer{Queue: rig.Queue}, recording(new(ids))))
	rig.Run(r)
	rig.Send("order")

	_, failure := rig.DeadLetter()
	rig.Finish(r)
	if failure.Attempts != 3 || failure.Error != "panic: in a middleware" || !strings.Contains(failure.Stack, "handle_test.go") {
		t.Errorf("failure: %+v", failure)
	}
}

func TestOutputThatCannotBePublishedIsRetriedAndNotTakenForADuplicate(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Retry.Attempts = 1000
	target := testrig.On(t, rig.Node)
	r := rig.Router()
	must(t, r.HandleWithOutput(router.Consumer{Queue: rig.Queue, Dedup: &middleware.DedupConfig{}}, middleware.OutputConfig{Topic: target.Queue.Name},
		func(msg *message.Message) ([]*message.Message, error) {
			out := message.NewMessage("invoice", nil)
			out.Metadata = msg.Metadata
			out.SetContext(msg.Context())
			return []*message.Message{out}, nil
		}))
	rig.Run(r)
	rig.Send("order")
	mentions(t, rig.Events.Wait(t, millrace.EventRetried, 1)[0].Err, "unroutable")
	target.Declare()

	out := rig.Node.Take(t, target.Queue.Name, 1)[0]
	rig.Finish(r)
	if _, counted := out.Headers[millrace.HeaderRetryCount]; out.MessageId != "invoice" || counted {
		t.Errorf("output: %+v", out)
	}
}

func TestAHandlerCanConsumeTheDeadLetters(t *testing.T) {
	rig := testrig.New(t)
	var hooked, consumed testrig.Log[millrace.Reason]
	r := rig.Start(router.Consumer{
		Park: middleware.ParkConfig{OnParked: func(_ *message.Message, f millrace.Failure) { hooked.Add(f.Reason) }},
		DeadLetters: func(msg *message.Message) error {
			failure, _ := millrace.FailureOf(msg)
			if consumed.Add(failure.Reason); msg.UUID == "bad twice" {
				panic("in the dead-letter handler")
			}
			return nil
		},
	}, recording(new(ids)))
	rig.Send("bad", "bad twice")

	equal(t, "consumed", consumed.Wait(t, 2), millrace.ReasonExhausted, millrace.ReasonExhausted)
	must(t, r.Close())
	if kept, _ := rig.DeadLetter(); kept.UUID != "bad twice" {
		t.Errorf("%q was kept", kept.UUID)
	}
	rig.Finish(r)
	equal(t, "hooked", hooked.All(), millrace.ReasonExhausted, millrace.ReasonExhausted)
}

func TestTypedHandlersDecodeByContentTypeAndParkTheRest(t *testing.T) {
	rig := testrig.New(t)
	type order struct {
		ID int `json:"id"`
	}
	var got testrig.Log[int]
	r := rig.Start(router.Consumer{Workers: 1, Timeout: time.Minute}, router.Typed(func(_ *message.Message, o order) error {
		got.Add(o.ID)
		return nil
	}))
	rig.Publish(
		amqp.Publishing{Body: []byte(`{"id":1}`)},
		amqp.Publishing{Body: []byte("\xef\xbb\xbf{\"id\":2}"), ContentType: "Application/JSON; charset=UTF-8"},
		amqp.Publishing{Body: []byte("\x81\xa2id\x03"), ContentType: "application/msgpack"},
		amqp.Publishing{Body: []byte(`{"id":"four"}`)},
		amqp.Publishing{Body: []byte(`<id>5</id>`), ContentType: "application/xml"},
	)

	for range 2 {
		if _, failure := rig.DeadLetter(); failure.Reason != millrace.ReasonMalformed || failure.Attempts != 1 {
			t.Errorf("failure: %+v", failure)
		}
	}
	rig.Finish(r)
	equal(t, "decoded", got.All(), 1, 2, 3)
}
