// Embedded shows the whole pipeline with nothing but Go installed. The test kit
// stands in for the broker, and its clock skips the waits.
//
//	go run ./examples/embedded
package main

import (
	"errors"
	"fmt"
	"log"
	"log/slog"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/routertest"
	"github.com/millrace-go/millrace/topology"
)

type order struct {
	Card string `json:"card"`
}

// newService is the same with a real broker's connection.
func newService(conn millrace.Connection) (*router.Router, error) {
	r, err := router.New(router.Config{Connection: conn, OnEvent: show, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return nil, err
	}
	orders := router.Consumer{Queue: topology.Queue{Name: "orders"}, Poison: middleware.PoisonConfig{JSON: true}, Dedup: &middleware.DedupConfig{}}
	return r, r.Handle(orders, router.Typed(func(msg *message.Message, o order) error {
		switch {
		case o.Card == "stolen":
			return millrace.Permanent(errors.New("the card is stolen"))
		case o.Card == "offline", o.Card == "flaky" && middleware.Attempt(msg) < 3:
			return errors.New("the bank does not answer")
		}
		fmt.Printf("  %s: charged on attempt %d\n", msg.UUID, middleware.Attempt(msg))
		return r.Publisher().Publish("invoices", message.NewMessage("invoice-for-"+msg.UUID, nil))
	}))
}

func show(e millrace.Event) {
	switch e.Kind {
	case millrace.EventRetried:
		fmt.Printf("  %s: attempt %d failed, retry in %v\n", e.MessageID, e.Attempt, e.Duration)
	case millrace.EventParked:
		fmt.Printf("  %s: parked\n", e.MessageID)
	case millrace.EventDuplicate:
		fmt.Printf("  %s: a duplicate, skipped\n", e.MessageID)
	}
}

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	kit := routertest.New()
	defer kit.Close()
	r, err := newService(kit.Connection())
	if err != nil {
		return err
	}
	if err := kit.Start(r); err != nil {
		return err
	}

	fmt.Println("Six orders arrive:")
	paidBy := func(id, card string) *message.Message {
		return message.NewMessage(id, fmt.Appendf(nil, `{"card":%q}`, card))
	}
	if err := kit.Deliver("orders", paidBy("order-1", "good"), paidBy("order-1", "good"), paidBy("order-2", "flaky"),
		paidBy("order-3", "offline"), paidBy("order-4", "stolen"), message.NewMessage("order-5", []byte(`{"card":`))); err != nil {
		return err
	}
	for waiting := kit.Retries("orders"); len(waiting) > 0; waiting = kit.Retries("orders") {
		fmt.Printf("%v later:\n", waiting[0].In)
		if err := kit.Advance(waiting[0].In); err != nil {
			return err
		}
	}

	fmt.Println("Published:")
	for _, sent := range kit.Published() {
		fmt.Printf("  %s to %s\n", sent.Message.UUID, sent.Key)
	}
	fmt.Println("Dead letters:")
	for _, dead := range kit.DeadLetters("orders") {
		fmt.Printf("  %s: %s on attempt %d: %s\n", dead.Message.UUID, dead.Reason, dead.Attempts, dead.Error)
	}
	return nil
}
