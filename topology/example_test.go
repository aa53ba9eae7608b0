package topology_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology"
)

func ExampleQueue_Plan() {
	plan, err := topology.Queue{
		Name:     "orders",
		Bindings: []topology.Binding{{Exchange: "shop", Key: "order.*"}},
		Retry:    topology.Retry{Attempts: 4, Delays: []time.Duration{time.Second, 10 * time.Second}},
	}.Plan()
	if err != nil {
		log.Fatal(err)
	}
	for _, queue := range plan.Queues {
		fmt.Println(queue.Role, queue.Name)
	}
	if err := json.NewEncoder(os.Stdout).Encode(plan.Bindings); err != nil {
		log.Fatal(err)
	}
	// Output:
	// dead-letter orders.dlq
	// work orders
	// retry orders.retry.1s
	// retry orders.retry.10s
	// suspects orders.suspects
	// [{"exchange":"orders.dlq","queue":"orders.dlq","key":""},{"exchange":"shop","queue":"orders","key":"order.*"}]
}

func ExampleQueue_Validate() {
	fmt.Println(topology.Queue{Name: "orders", MaxPriority: 5}.Validate())
	// Output:
	// topology: queue "orders": MaxPriority is refused by quorum queues: set Type to Classic, or remove it
}

func ExampleQueue_RetryQueue() {
	queue := topology.Queue{Name: "orders"}
	for attempt := 1; attempt <= 3; attempt++ {
		fmt.Println(queue.RetryQueue(queue.Retry.Delay(attempt)))
	}
	queue.Retry.Layout = topology.RetryByReject
	fmt.Println(queue.RetryQueue(queue.Retry.Delay(1)))
	// Output:
	// orders.retry.1s
	// orders.retry.10s
	// orders.retry.1m
	// orders.retry
}

func ExampleDeadLetter() {
	queue := topology.Queue{
		Name:       "orders",
		DeadLetter: topology.DeadLetter{Exchange: "dlx", Key: "orders.dead"},
	}
	dead := queue.WithDefaults().DeadLetter
	fmt.Printf("%s (%s) -%s-> %s\n", dead.Exchange, dead.Kind, dead.Key, dead.Queue)
	// Output: dlx (direct) -orders.dead-> orders.dlq
}

func ExampleFixedDelay() {
	retry := topology.Retry{Attempts: 3, Delays: topology.FixedDelay(5 * time.Second)}
	fmt.Println(retry.Delay(1), retry.Delay(2))
	// Output: 5s 5s
}

func ExampleLinearDelays() {
	fmt.Println(topology.LinearDelays(10*time.Second, 35*time.Second))
	// Output: [10s 20s 30s 35s]
}

func ExampleExponentialDelays() {
	fmt.Println(topology.ExponentialDelays(time.Second, 3, time.Minute))
	// Output: [1s 3s 9s 27s 1m0s]
}

func ExampleDeclare() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()

	conn := millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}}
	err := topology.Declare(ctx, conn, topology.Queue{Name: "orders"}, topology.Queue{Name: "invoices"})
	var conflict *topology.ConflictError
	if errors.As(err, &conflict) {
		fmt.Println(conflict.Argument, "differs:", conflict.Fix)
	} else if err != nil {
		fmt.Println(err)
	}
}

func ExampleBuilder() {
	queue := topology.Queue{Name: "orders", Declare: topology.SideQueuesOnly}

	cfg := wamqp.NewDurableQueueConfig(os.Getenv("AMQP_URL"))
	cfg.Marshaler = millrace.Marshaler{}
	cfg.TopologyBuilder = topology.Builder(cfg.TopologyBuilder, queue)

	subscriber, err := wamqp.NewSubscriber(cfg, watermill.NewSlogLogger(nil))
	if err != nil {
		log.Fatal(err)
	}
	defer subscriber.Close()
}

func ExampleGroup() {
	q := topology.Group("shop", "mail", "order.*")
	fmt.Println(q.Name, q.Bindings[0].Exchange, q.Bindings[0].Key)
	// Output: shop..mail shop order.*
}

func ExampleQueue_Levels() {
	for _, level := range (topology.Queue{Name: "jobs", Priorities: true}).Levels() {
		fmt.Println(level.Name)
	}
	// Output:
	// jobs.critical
	// jobs.high
	// jobs
	// jobs.low
}

func ExampleLadder_Plan() {
	plan, err := topology.Ladder{Name: "billing.delay"}.Plan(time.Hour)
	fmt.Println(len(plan.Queues), plan.Queues[len(plan.Queues)-1].Name, err)
	// Output: 23 billing.delay.16 <nil>
}
