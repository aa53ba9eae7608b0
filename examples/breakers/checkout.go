package main

import (
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/sony/gobreaker/v2"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
)

const (
	threshold = 3           // failures in a row that open a breaker
	recovery  = time.Second // how long it stays open before it lets one call through
	flatRate  = 999         // cents for shipping when there is no quote
)

type order struct {
	ID    int `json:"id"`
	Cents int `json:"cents"`
}

// checkout is a handler with two dependencies, each behind its own breaker.
type checkout struct {
	shipping        *shippingService
	shippingBreaker *gobreaker.CircuitBreaker[int]
	payments        *paymentService
	paymentsBreaker *gobreaker.CircuitBreaker[string]
}

func newCheckout(shipping *shippingService, payments *paymentService) *checkout {
	return &checkout{
		shipping:        shipping,
		shippingBreaker: newBreaker[int]("shipping"),
		payments:        payments,
		paymentsBreaker: newBreaker[string]("payments"),
	}
}

func newBreaker[T any](name string) *gobreaker.CircuitBreaker[T] {
	return gobreaker.NewCircuitBreaker[T](gobreaker.Settings{
		Name:        name,
		Timeout:     recovery,
		ReadyToTrip: func(c gobreaker.Counts) bool { return c.ConsecutiveFailures >= threshold },
		OnStateChange: func(name string, _, to gobreaker.State) {
			fmt.Printf("  [%s breaker is %s]\n", name, to)
		},
	})
}

func (c *checkout) handle(msg *message.Message, o order) error {
	ctx := msg.Context()

	// An order can do without a quote, so this failure has a fallback.
	rate := "quoted"
	shipping, err := c.shippingBreaker.Execute(func() (int, error) { return c.shipping.quote(ctx, o) })
	if err != nil {
		shipping, rate = flatRate, fmt.Sprintf("flat rate (%v)", err)
	}

	// It cannot do without a payment, so this failure is returned and the order
	// waits in the broker. An open breaker's refusal spends an attempt too: the
	// retries must last longer than the outage.
	receipt, err := c.paymentsBreaker.Execute(func() (string, error) { return c.payments.charge(ctx, o.Cents+shipping) })
	if err != nil {
		fmt.Printf("  order %d: attempt %d failed (%v)\n", o.ID, middleware.Attempt(msg), err)
		return millrace.Categorize(fmt.Errorf("charging: %w", err), millrace.CategoryExternal)
	}

	fmt.Printf("  order %d: %s, shipping %s\n", o.ID, receipt, rate)
	return nil
}
