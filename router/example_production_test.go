package router_test

import (
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func Example_highReliability() {
	r, kit := onKit()
	defer kit.Close()
	payments := router.Consumer{
		Queue: topology.Queue{
			Name:  "payments",
			Retry: topology.Retry{Attempts: 8, Delays: topology.ExponentialDelays(time.Second, 4, time.Hour)},
		},
		Workers:  8,
		Prefetch: 8, // a crash hands back only what was running
		Timeout:  20 * time.Second,
		Poison:   middleware.PoisonConfig{JSON: true, MaxBytes: 1 << 20},
		Breaker:  &middleware.BreakerConfig{}, // an outage parks nothing
	}
	check(r.Handle(payments, func(*message.Message) error { return errors.New("the bank is down") }))

	check(kit.Start(r))
	check(kit.Deliver("payments", message.NewMessage("payment-1", []byte(`{}`))))
	check(kit.Advance(6 * time.Hour))
	fmt.Println(len(kit.DeadLetters("payments")), "parked")
	// Output: 0 parked
}

func Example_highThroughput() {
	r, kit := onKit()
	defer kit.Close()
	clicks := router.Consumer{
		Queue: topology.Queue{
			Name:  "clicks",
			Retry: topology.Retry{Attempts: 2, Delays: topology.FixedDelay(10 * time.Second)},
		},
		Workers:  128, // the rate that you want, times the handler's time
		Prefetch: 512,
		Timeout:  5 * time.Second,
	}
	check(r.Handle(clicks, func(*message.Message) error { return nil }))

	check(kit.Start(r))
	fmt.Println(r.Status().Consumers[0].Workers, "workers")
	// Output: 128 workers
}
