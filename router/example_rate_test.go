package router_test

import (
	"fmt"
	"strings"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func ExampleRate() {
	r, kit := onKit()
	defer kit.Close()
	tenant := func(msg *message.Message) string { return strings.Split(msg.UUID, "-")[0] }
	check(r.Handle(router.Consumer{
		Queue: topology.Queue{Name: "webhooks"},
		Rate:  &router.Rate{PerSecond: 1, Burst: 2, Key: tenant},
	}, func(msg *message.Message) error {
		fmt.Println("called", msg.UUID)
		return nil
	}))
	check(kit.Start(r))

	for _, id := range []string{"acme-1", "acme-2", "acme-3", "acme-4", "bolt-1"} {
		check(kit.Deliver("webhooks", message.NewMessage(id, nil)))
	}
	for range 2 {
		fmt.Println("a second passes")
		check(kit.Advance(time.Second))
	}
	// Output:
	// called acme-1
	// called acme-2
	// called bolt-1
	// a second passes
	// called acme-3
	// a second passes
	// called acme-4
}
