// Batches stores 1,000 sensor readings, up to 100 in each insert. Three are bad: one is not
// JSON, the handler refuses one, and one makes its whole insert fail. Only those are parked.
//
//	make example NAME=batches
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/examples/internal/sandbox"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

const total = 1000

type reading struct {
	Sensor string
	Kelvin float64
}

func main() { sandbox.Main("batches", run) }

func run(ctx context.Context, box *sandbox.Sandbox) error {
	queue := topology.Queue{Name: box.Name, Retry: topology.Retry{Attempts: 3, Delays: topology.FixedDelay(200 * time.Millisecond)}}
	if err := box.Own(queue); err != nil {
		return err
	}
	r, err := router.New(router.Config{Connection: millrace.Connection{URLs: []string{box.URL}}, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return err
	}
	defer r.Close()
	ctx, stop := context.WithCancel(ctx)
	defer stop()

	db := &table{}
	var done atomic.Int64
	r.OnEvent(func(e millrace.Event) {
		if settled := e.Kind == millrace.EventParked || e.Kind == millrace.EventProcessed && e.Err == nil; settled && done.Add(1) == total {
			stop()
		}
	})
	err = r.HandleBatch(router.Consumer{Queue: queue}, router.Batch{Size: 100, Wait: 50 * time.Millisecond},
		router.TypedBatch(func(ctx context.Context, _ []*message.Message, readings []reading) error {
			failed, rows := router.BatchErrors{}, []reading{}
			for i, one := range readings {
				if one.Kelvin < 0 {
					failed[i] = millrace.Permanent(errors.New("it is below absolute zero"))
				} else {
					rows = append(rows, one)
				}
			}
			return errors.Join(failed, db.insert(ctx, rows))
		}))
	if err = errors.Join(err, r.Publisher().Declare(ctx, queue)); err != nil {
		return err
	}
	if err := r.Publisher().Publish(queue.Name, messages()...); err != nil {
		return err
	}
	if err := r.Run(ctx); err != nil || done.Load() < total {
		return errors.Join(err, context.Cause(ctx))
	}

	fmt.Printf("stored %d of %d readings in %d inserts, and parked:\n", db.rows, total, db.inserts)
	dead, err := box.Take(queue.WithDefaults().DeadLetter.Queue)
	slices.SortFunc(dead, func(a, b *message.Message) int { return strings.Compare(a.UUID, b.UUID) })
	for _, msg := range dead {
		failure, _ := millrace.FailureOf(msg)
		fmt.Printf("  %s: %s: %s\n", msg.UUID, failure.Reason, failure.Error)
	}
	return err
}

func messages() (msgs []*message.Message) {
	for i := range total {
		msgs = append(msgs, message.NewMessage(fmt.Sprint("reading-", i), []byte(`{"Sensor": "roof", "Kelvin": 290}`)))
	}
	msgs[250].Payload = []byte(`{"Sensor": "ro`)
	msgs[500].Payload = []byte(`{"Sensor": "roof", "Kelvin": -4}`)
	msgs[750].Payload = []byte(`{"Sensor": "unknown", "Kelvin": 290}`)
	return msgs
}

// table stands in for a database.
type table struct {
	mu            sync.Mutex
	rows, inserts int
}

// insert stores all rows or none, and does not say which was at fault.
func (t *table) insert(_ context.Context, rows []reading) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.inserts++; slices.ContainsFunc(rows, func(r reading) bool { return r.Sensor != "roof" }) {
		return errors.New("the insert violates a foreign key")
	}
	t.rows += len(rows)
	return nil
}
