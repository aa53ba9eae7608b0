package protobuf_test

import (
	"context"
	"fmt"
	"log"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/examples/cqrs/bikepb"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/protobuf"
	"github.com/millrace-go/millrace/router/routertest"
	"github.com/millrace-go/millrace/topology"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	kit := routertest.New() // in place of a broker
	defer kit.Close()
	r, err := router.New(router.Config{Connection: kit.Connection()})
	check(err)
	check(r.HandleJobs(router.Consumer{Queue: topology.Queue{Name: "rides"}}, router.JobType{
		Type: "record",
		Handler: router.Typed(func(_ *message.Message, ride *bikepb.RecordRide) error {
			fmt.Println(ride.GetRider())
			return nil
		}),
	}))
	check(kit.Start(r))

	job := publisher.Job[*bikepb.RecordRide]{Type: "record", Body: &bikepb.RecordRide{Rider: "Ann"}, ContentType: protobuf.ContentType}
	check(publisher.Enqueue(context.Background(), r.Publisher(), "rides", job))
	check(kit.Advance(0))
	// Output: Ann
}
