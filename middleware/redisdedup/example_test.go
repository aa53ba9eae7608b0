package redisdedup_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/redis/go-redis/v9"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/middleware/redisdedup"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	client := redis.NewUniversalClient(&redis.UniversalOptions{Addrs: []string{os.Getenv("REDIS_ADDR")}, ContextTimeoutEnabled: true})
	defer client.Close()
	store, err := redisdedup.New(redisdedup.Config{Client: client, Prefix: "billing:dedup:"})
	check(err)

	r, err := router.New(router.Config{Connection: millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}}})
	check(err)
	check(r.Handle(router.Consumer{Queue: topology.Queue{Name: "mails"}, Dedup: &middleware.DedupConfig{Store: store}}, func(msg *message.Message) error {
		fmt.Println("sending", msg.UUID)
		return nil
	}))
	check(r.Run(context.Background()))
}
