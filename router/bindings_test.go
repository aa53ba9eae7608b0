package router_test

import (
	"context"
	"errors"
	"strings"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// boundRig's queue is bound to a topic exchange, with the key "k".
func boundRig(t *testing.T) (rig *testrig.Rig, exchange string) {
	rig, exchange = testrig.New(t), testbroker.Name(t)
	rig.Queue.Bindings = []topology.Binding{{Exchange: exchange, Key: "k"}}
	return rig, exchange
}

// awaitBound publishes until a new message is handled.
func awaitBound(t *testing.T, rig *testrig.Rig, exchange string, seen *ids) {
	t.Helper()
	id, ch := testbroker.Name(t), rig.Node.Channel(t)
	testbroker.Eventually(t, "a message by way of "+exchange, func() bool {
		must(t, ch.PublishWithContext(context.Background(), exchange, "k", false, false, amqp.Publishing{MessageId: id}))
		return strings.Contains(strings.Join(seen.All(), " "), id)
	})
}

func TestBindingsComeBack(t *testing.T) {
	t.Parallel()
	recreate := func(t *testing.T, rig *testrig.Rig, exchange string) {
		ch := rig.Node.Channel(t)
		must(t, ch.ExchangeDelete(exchange, false, false))
		must(t, ch.ExchangeDeclare(exchange, "topic", true, false, false, false, nil))
	}
	t.Run("after the exchange was declared again, at each priority", func(t *testing.T) {
		rig, exchange := boundRig(t)
		rig.Queue.Priorities, rig.Queue.Retry, rig.Queue.Bindings[0].Priority = true, topology.Retry{Attempts: 1}, topology.High
		var seen ids
		rig.Start(router.Consumer{}, recording(&seen))
		recreate(t, rig, exchange)
		awaitBound(t, rig, exchange, &seen)
	})
	t.Run("on each shard", func(t *testing.T) {
		rig, exchange := boundRig(t)
		rig.Queue.Retry = topology.Retry{Attempts: 1}
		rig.Shards(2)
		rig.Start(router.Consumer{}, recording(new(ids)))
		conn, err := amqp.Dial(rig.Config.Connection.Shards[1].URLs[0])
		must(t, err)
		defer conn.Close()
		ch, err := conn.Channel()
		must(t, err)
		must(t, ch.ExchangeDelete(exchange, false, false))
		equal(t, "shard", []string{rig.Events.Wait(t, millrace.EventHazardGone, 1)[0].Shard}, "s1")
	})
	t.Run("for a listener", func(t *testing.T) {
		rig, exchange := boundRig(t)
		var seen ids
		r := rig.Router()
		must(t, r.Listen(router.Consumer{Queue: rig.Queue}, recording(&seen)))
		rig.Run(r)
		recreate(t, rig, exchange)
		awaitBound(t, rig, exchange, &seen)
	})
	t.Run("after they were removed by hand, and with the dead-letter exchange", func(t *testing.T) {
		rig, exchange := boundRig(t)
		var seen ids
		rig.Start(router.Consumer{}, recording(&seen))
		ch := rig.Node.Channel(t)
		must(t, ch.QueueUnbind(rig.Queue.Name, "k", exchange, nil))
		must(t, ch.ExchangeDelete(rig.DLQ(), false, false))
		awaitBound(t, rig, exchange, &seen)
		rig.Events.Wait(t, millrace.EventHazardGone, 1)
		rig.Node.Publish(t, rig.DLQ(), "", amqp.Publishing{})
	})
}

func TestAnothersExchangeThatIsMissingIsReportedAndNotCreated(t *testing.T) {
	t.Parallel()
	for name, existing := range map[string]bool{"Existing": true, "found to be transient": false} {
		t.Run(name, func(t *testing.T) {
			rig, exchange := boundRig(t)
			rig.Queue.Bindings[0].Existing = existing
			ch, proxy := rig.Node.Channel(t), rig.Proxy()
			must(t, ch.ExchangeDeclare(exchange, "topic", false, false, false, false, nil))
			var seen ids
			r := rig.Start(router.Consumer{}, recording(&seen))
			must(t, ch.ExchangeDelete(exchange, false, false))
			mentions(t, awaitHazard(t, r, millrace.HazardBinding), exchange)
			rig.Events.Wait(t, millrace.EventHazard, 1)

			proxy.Cut()
			rig.Send("queued")
			proxy.Restore()
			seen.Wait(t, 1)

			must(t, ch.ExchangeDeclare(exchange, "topic", false, false, false, false, nil))
			awaitBound(t, rig, exchange, &seen)
			awaitNoHazard(t, r)
		})
	}
}

func TestAnExchangeThatComesBackAsAnotherKindIsReported(t *testing.T) {
	rig, exchange := boundRig(t)
	r := rig.Start(router.Consumer{}, recording(new(ids)))
	testbroker.Eventually(t, "the exchange to be replaced", func() bool {
		ch := rig.Node.Channel(t)
		return ch.ExchangeDelete(exchange, false, false) == nil && ch.ExchangeDeclare(exchange, "headers", true, false, false, false, nil) == nil
	})
	mentions(t, awaitHazard(t, r, millrace.HazardBinding), "headers")
}

func TestWithVerifyOnlyALostExchangeIsReportedUntilItBringsAMessage(t *testing.T) {
	rig, exchange := boundRig(t)
	rig.Declare()
	rig.Queue.Declare = topology.VerifyOnly
	var seen ids
	r := rig.Start(router.Consumer{}, recording(&seen))
	ch := rig.Node.Channel(t)
	must(t, ch.ExchangeDelete(exchange, false, false))
	mentions(t, awaitHazard(t, r, millrace.HazardBinding), exchange)
	must(t, ch.ExchangeDeclare(exchange, "topic", true, false, false, false, nil))
	mentions(t, rig.Events.Wait(t, millrace.EventHazard, 2)[1].Err, "VerifyOnly")

	rig.Queue.Declare = topology.Everything
	rig.Declare()
	awaitBound(t, rig, exchange, &seen)
	awaitNoHazard(t, r)
}

func TestOthersExchangesAreUsedAsTheyAre(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ durable, autoDelete, readOnly bool }{
		"transient": {}, "auto-delete": {durable: true, autoDelete: true}, "read-only": {durable: true, readOnly: true},
	} {
		t.Run(name, func(t *testing.T) {
			rig, exchange := testrig.New(t), "their-"+testbroker.Name(t)
			must(t, rig.Node.Channel(t).ExchangeDeclare(exchange, "topic", c.durable, c.autoDelete, false, false, nil))
			emitter := rig.Publisher()
			if c.readOnly {
				own := `^(amq\.default$|.*\.\.)`
				useAccount(rig, testbroker.Permissions{Configure: own, Write: own, Read: ".*"})
			}
			var seen ids
			r := rig.Router()
			must(t, r.Handle(router.Consumer{Queue: topology.Group(exchange, "group", "k")}, recording(&seen)))
			must(t, r.Listen(router.Consumer{Queue: topology.Group(exchange, "all", "k")}, recording(&seen)))
			rig.Run(r)
			must(t, publisher.Emit(t.Context(), emitter, publisher.Event[int]{Exchange: exchange, Key: "k", ID: "e"}))
			equal(t, "handled", seen.Wait(t, 2), "e", "e")
		})
	}
}

func TestAnExistingExchangeMustBeThereAndOfItsKind(t *testing.T) {
	rig, exchange := boundRig(t)
	b := &rig.Queue.Bindings[0]
	if b.Existing = true; !errors.Is(startError(t, rig), topology.ErrMissing) {
		t.Error("a missing exchange was accepted")
	}
	must(t, rig.Node.Channel(t).ExchangeDeclare(exchange, "direct", false, false, false, false, nil))
	for _, b.Existing = range []bool{true, false} {
		b.Kind = topology.Topic
		mentions(t, startError(t, rig), `"direct"`, "set Kind")
	}
}

func TestAPluginsExchangeIsBoundToWithItsOwnKeyAndArguments(t *testing.T) {
	t.Parallel()
	rig := testrig.On(t, testbroker.Private(t, testbroker.WithPlugins("rabbitmq_consistent_hash_exchange")))
	must(t, rig.Node.Channel(t).ExchangeDeclare("ring", "x-consistent-hash", true, false, false, false, nil))
	rig.Queue.Bindings = []topology.Binding{{Exchange: "ring", Key: "10"}}
	mentions(t, startError(t, rig), "x-consistent-hash", "Binding.Existing")

	rig.Queue.Bindings = []topology.Binding{{Exchange: "ring", Key: "10", Kind: "x-consistent-hash", Existing: true, Arguments: map[string]any{"n": 1}}}
	var seen ids
	rig.Start(router.Consumer{}, recording(&seen))
	must(t, publisher.Emit(t.Context(), rig.Publisher(), publisher.Event[int]{Exchange: "ring", Key: "account-7"}))
	seen.Wait(t, 1)
}
