package routertest_test

import (
	"strconv"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/routertest"
	"github.com/millrace-go/millrace/topology"
)

// BenchmarkBacklog takes 30,000 messages through the kit.
func BenchmarkBacklog(b *testing.B) {
	keys := func(n int) func(*message.Message) string {
		return func(msg *message.Message) string {
			i, _ := strconv.Atoi(msg.UUID)
			return strconv.Itoa(i * n / 30_000)
		}
	}
	for _, c := range []struct {
		name  string
		order *router.Order
		rate  *router.Rate
		size  int
	}{
		{name: "plain"},
		{name: "rate", rate: &router.Rate{PerSecond: 100}},
		{name: "rate of 3 keys", rate: &router.Rate{PerSecond: 100, Key: keys(3)}},
		{name: "rate of 15000 keys", rate: &router.Rate{PerSecond: 1, Key: keys(15_000)}},
		{name: "rate in order", order: &router.Order{Key: keys(30_000)}, rate: &router.Rate{PerSecond: 100}},
		{name: "rate of keys in order", order: &router.Order{Key: keys(3)}, rate: &router.Rate{PerSecond: 100, Key: keys(3)}},
		{name: "batches of 100", size: 100},
		{name: "batches of 10000", size: 10_000},
		{name: "batches in order", order: &router.Order{Key: keys(300)}, size: 100},
	} {
		b.Run(c.name, func(b *testing.B) {
			for b.Loop() {
				kit := routertest.New()
				r, err := router.New(router.Config{Connection: kit.Connection()})
				must(b, err)
				if consumer := (router.Consumer{Queue: topology.Queue{Name: "orders"}, Order: c.order, Rate: c.rate}); c.size > 0 {
					must(b, r.HandleBatch(consumer, router.Batch{Size: c.size}, allSucceed))
				} else {
					must(b, r.Handle(consumer, succeeds))
				}
				must(b, kit.Start(r))
				must(b, kit.Deliver("orders", numbered(30_000)...))
				must(b, kit.Advance(time.Hour))
				if n := len(kit.Events(millrace.EventProcessed)); n != 30_000 {
					b.Fatalf("%d were handled", n)
				}
				kit.Close()
			}
		})
	}
}
