package deadletter_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func ordersDLQ() *deadletter.Queue {
	dead, err := deadletter.New(deadletter.Config{
		Connection: millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}},
		Queue:      topology.Queue{Name: "orders"},
	})
	check(err)
	return dead
}

func ExampleQueue_Stats() {
	groups, _, err := ordersDLQ().Stats(context.Background(), deadletter.Filter{Since: time.Now().Add(-2 * time.Hour)})
	check(err)
	for _, group := range groups {
		fmt.Println(group.Count, group.Pattern)
	}
}

func ExampleQueue_Each() {
	_, err := ordersDLQ().Each(context.Background(), deadletter.Filter{Limit: 10}, func(l deadletter.Letter) error {
		fmt.Printf("%q failed %d times: %q\n", l.ID, l.Attempts, l.Error)
		return nil
	})
	check(err)
}

func ExampleQueue_Replay() {
	pass, err := ordersDLQ().Replay(context.Background(), deadletter.Filter{Error: "timeout"}, deadletter.Pace{Rate: 50, MaxReturns: 20})
	fmt.Println(pass.Removed, "replayed")
	check(err)
}

func ExampleQueue_AutoReplay() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	check(ordersDLQ().AutoReplay(ctx, deadletter.AutoConfig{Categories: []millrace.Category{millrace.CategoryTransient, millrace.CategoryExternal}}))
}

func ExampleQueue_Export() {
	ctx, dead, malformed := context.Background(), ordersDLQ(), deadletter.Filter{Reasons: []millrace.Reason{millrace.ReasonMalformed}}
	file, err := os.Create("malformed.jsonl")
	check(err)
	saved, err := dead.Export(ctx, malformed, file) // Import puts them back
	check(errors.Join(err, file.Close()))

	if malformed.Limit = saved.Matched; saved.Matched > 0 { // none that came since
		_, err = dead.Delete(ctx, malformed)
		check(err)
	}
}
