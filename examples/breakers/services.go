package main

import (
	"context"
	"fmt"
	"sync/atomic"
)

// outage makes a pretend service fail a number of calls.
type outage struct{ calls atomic.Int64 }

func (o *outage) failNext(calls int64) { o.calls.Store(calls) }

func (o *outage) call(ctx context.Context, service string) error {
	if o.calls.Add(-1) >= 0 {
		return fmt.Errorf("%s is unavailable", service)
	}
	return ctx.Err()
}

type shippingService struct{ outage }

func (s *shippingService) quote(ctx context.Context, o order) (cents int, err error) {
	if err := s.call(ctx, "shipping"); err != nil {
		return 0, err
	}
	return o.Cents / 10, nil
}

type paymentService struct{ outage }

func (s *paymentService) charge(ctx context.Context, cents int) (receipt string, err error) {
	if err := s.call(ctx, "payments"); err != nil {
		return "", err
	}
	return fmt.Sprintf("paid $%d.%02d", cents/100, cents%100), nil
}
