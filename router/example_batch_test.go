package router_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func withBodies(bodies ...string) (msgs []*message.Message) {
	for i, body := range bodies {
		msgs = append(msgs, message.NewMessage(fmt.Sprint("message-", i), []byte(body)))
	}
	return msgs
}

// The handler cannot tell which row the database objects to. The router finds out.
func ExampleRouter_HandleBatch() {
	r, kit := onKit()
	defer kit.Close()
	queue := topology.Queue{Name: "rows", Retry: topology.Retry{Attempts: 1}}
	check(r.HandleBatch(router.Consumer{Queue: queue}, router.Batch{Size: 4}, func(_ context.Context, msgs []*message.Message) error {
		var rows []string
		for _, msg := range msgs {
			rows = append(rows, string(msg.Payload))
		}
		if slices.Contains(rows, "bad") {
			fmt.Println("rolled back", rows)
			return errors.New("a constraint is violated")
		}
		fmt.Println("inserted", rows)
		return nil
	}))

	check(kit.Start(r))
	check(kit.Deliver("rows", withBodies("a", "b", "bad", "d")...))
	for _, dead := range kit.DeadLetters("rows") {
		fmt.Println("parked", string(dead.Message.Payload))
	}
	// Output:
	// rolled back [a b bad d]
	// inserted [a b]
	// rolled back [bad d]
	// rolled back [bad]
	// inserted [d]
	// parked bad
}

func ExampleBatchErrors() {
	r, kit := onKit()
	defer kit.Close()
	check(r.HandleBatch(router.Consumer{Queue: topology.Queue{Name: "mail"}}, router.Batch{Size: 3}, func(_ context.Context, msgs []*message.Message) error {
		failed := router.BatchErrors{}
		for i, msg := range msgs {
			switch string(msg.Payload) {
			case "nobody":
				failed[i] = millrace.Permanent(errors.New("no such mailbox"))
			case "bob":
				failed[i] = millrace.RetryAfter(errors.New("the mailbox is full"), time.Hour)
			}
		}
		return failed // an empty one is a success
	}))

	check(kit.Start(r))
	check(kit.Deliver("mail", withBodies("ada", "bob", "nobody")...))
	retry, dead := kit.Retries("mail")[0], kit.DeadLetters("mail")[0]
	fmt.Printf("%s: again in %v\n%s: %s\n", retry.Message.Payload, retry.In, dead.Message.Payload, dead.Error)
	// Output:
	// bob: again in 1h0m0s
	// nobody: no such mailbox
}

func ExampleTypedBatch() {
	r, kit := onKit()
	defer kit.Close()
	type visit struct{ Path string }
	check(r.HandleBatch(router.Consumer{Queue: topology.Queue{Name: "visits"}}, router.Batch{Wait: time.Second},
		router.TypedBatch(func(_ context.Context, _ []*message.Message, visits []visit) error {
			fmt.Println("counted", visits)
			return nil
		})))

	check(kit.Start(r))
	check(kit.Deliver("visits", withBodies(`{"Path": "/"}`, `{"Path":`, `{"Path": "/docs"}`)...))
	check(kit.Advance(time.Second))
	dead := kit.DeadLetters("visits")[0]
	fmt.Println(dead.Message.UUID, "is", dead.Reason)
	// Output:
	// counted [{/} {/docs}]
	// message-1 is malformed
}
