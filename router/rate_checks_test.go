package router_test

import (
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func TestRetriesInPlaceThatCannotGetTheirPermitsAreRefusedOrNamed(t *testing.T) {
	rig := testrig.New(t)
	log := warningsOf(rig)
	c := router.Consumer{Queue: rig.Queue, Rate: &router.Rate{PerSecond: 1.0 / 600, Burst: 10}}
	c.Queue.Retry.Layout = topology.RetryInPlace
	mentions(t, rig.Router().Handle(c, recording(new(ids))), "Rate", "3 attempts", "30m0s", "22m30s", "RetryByCopy")
	for _, cure := range []func(*router.Consumer){
		func(c *router.Consumer) { c.Queue.Retry.Attempts = 2 },
		func(c *router.Consumer) { c.Order = &router.Order{} },
		func(c *router.Consumer) { c.Queue.ConsumerTimeout = time.Hour },
	} {
		cured := c
		cure(&cured)
		must(t, rig.Router().Handle(cured, recording(new(ids))))
	}

	// A listener has no other way to retry.
	c.Queue.Retry.Layout, c.Queue.Bindings = topology.RetryByCopy, []topology.Binding{{Exchange: rig.Queue.Name, Key: "#"}}
	r := rig.Router()
	must(t, r.Listen(c, recording(new(ids))))
	if rig.Run(r); !strings.Contains(log.String(), "retried for ever") {
		t.Errorf("the log has %q", log)
	}
}

func TestWaitsThatWouldUseUpAMessagesReturnsAreWarnedOf(t *testing.T) {
	t.Parallel()
	quorum, limited := amqp.Table{"x-queue-type": "quorum"}, amqp.Table{"x-queue-type": "quorum", "x-delivery-limit": 20}
	slow, keyed := &router.Rate{PerSecond: 1.0 / 600}, &router.Rate{PerSecond: 1.0 / 600, Key: rateKey}
	for name, c := range map[string]struct {
		arguments amqp.Table // nil for a queue of Millrace's
		consumer  router.Consumer
		fix       string
	}{
		"an order":                  {limited, router.Consumer{Rate: slow, Order: byKey()}, "Prefetch (and Workers) to 19"},
		"an order, as advised":      {limited, router.Consumer{Rate: slow, Order: byKey(), Prefetch: 19}, ""},
		"a key":                     {limited, router.Consumer{Rate: keyed}, "Prefetch (and Workers) to 14"},
		"the default limit":         {quorum, router.Consumer{Rate: keyed}, "set_policy"},
		"no prefetch is low enough": {limited, router.Consumer{Rate: &router.Rate{PerSecond: hourly / 24, Key: rateKey}}, `raise Rate.PerSecond"`},
		"no key":                    {limited, router.Consumer{Rate: &router.Rate{PerSecond: hourly / 24}, Prefetch: 1000}, ""},
		"a classic queue":           {amqp.Table{"x-queue-type": "classic"}, router.Consumer{Rate: keyed}, ""},
		"a queue of Millrace's":     {nil, router.Consumer{Rate: keyed}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			var rig *testrig.Rig
			if c.arguments == nil {
				rig = testrig.New(t)
			} else {
				rig = foreignRig(t, c.arguments)
			}
			if rig.Queue.Ordered = false; c.arguments["x-delivery-limit"] == nil && !hasDeliveryLimit(rig) {
				c.fix = ""
			}
			log := warningsOf(rig)
			rig.Start(c.consumer, recording(new(ids)))
			_, warning, warned := strings.Cut(log.String(), "waits for a permit")
			if warned != (c.fix != "") || !strings.Contains(warning, c.fix) {
				t.Errorf("the log has %q", log)
			}
		})
	}
}

func TestARateKeyThatNothingCanPassIsWarnedOf(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		consumer router.Consumer
		fix      string
	}{
		"one worker":            {router.Consumer{Workers: 1}, "raise Workers"},
		"an order with no key":  {router.Consumer{Order: &router.Order{}}, "give Order a Key"},
		"one worker, with keys": {router.Consumer{Workers: 1, Order: byKey()}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			log := warningsOf(rig)
			c.consumer.Rate = &router.Rate{PerSecond: 1, Key: rateKey}
			rig.Start(c.consumer, recording(new(ids)))
			if text := log.String(); (text == "") != (c.fix == "") || !strings.Contains(text, c.fix) {
				t.Errorf("the log has %q", text)
			}
		})
	}
}
