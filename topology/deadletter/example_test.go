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

func ExampleQueue_Snapshot() {
	ctx, q := context.Background(), ordersDLQ()
	s, err := q.Snapshot(ctx, 10*time.Second) // no older than this; 0 for a new one
	check(err)
	if s.Holder != nil {
		fmt.Printf("as of %v ago: held by %v\n", time.Since(s.Taken).Round(time.Second), s.Holder)
	}
	var groups deadletter.Groups
	_, err = s.Each(ctx, deadletter.Filter{Error: "timeout"}, func(l deadletter.Letter) error {
		groups.Add(l)
		return nil
	})
	check(err)
	fmt.Println(len(groups.List()), "causes")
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
	var chosen deadletter.Preview // so that none that arrives meanwhile is deleted unsaved
	_, err := dead.Each(ctx, malformed, func(l deadletter.Letter) error { chosen.Add(l); return nil })
	check(err)

	file, err := os.Create("malformed.jsonl")
	check(err)
	_, err = dead.Export(ctx, chosen.Bind(malformed), file) // Import puts them back
	check(errors.Join(err, file.Close()))
	_, err = dead.Delete(ctx, chosen.Bind(malformed))
	check(err)
}
