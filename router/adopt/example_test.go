package adopt_test

import (
	"fmt"
	"log"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/adopt"
	"github.com/millrace-go/millrace/router/health"
)

// The programs examples/adopt and examples/cqrs use the kit on a broker.
func ExampleConfig() {
	kit, err := adopt.New(adopt.Config{Configure: func(c *router.Consumer) {
		c.Timeout = time.Minute // for every queue
		switch c.Queue.Name {
		case "emails": // gives up the order, for parallel workers and retry queues
			c.Order, c.Workers = nil, 16
		case "payments": // keeps the order of each account, and skips duplicates
			c.Order.Key = func(msg *message.Message) string { return msg.Metadata["account"] }
			c.Workers, c.Dedup = 8, &middleware.DedupConfig{}
		case "prices": // keeps the order, and holds the queue up for 2 s at most
			c.Queue.Retry.Attempts, c.Queue.Retry.Delays = 3, []time.Duration{time.Second}
		case "sms": // keeps the order, and starts 10 attempts a second at most
			c.Rate = &router.Rate{PerSecond: 10}
		}
	}})
	if err != nil {
		log.Panic(err)
	}
	defer kit.Close()

	monitor, err := health.New(kit, health.Config{})
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(monitor.Report().Reasons[0].Text)
	// Output: the router is not running
}
