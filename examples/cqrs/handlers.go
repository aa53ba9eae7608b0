package main

// The handlers know nothing of Millrace. Each fails for one rider.

import (
	"context"
	"errors"
	"fmt"

	"github.com/ThreeDotsLabs/watermill/components/cqrs"

	"github.com/millrace-go/millrace/examples/cqrs/bikepb"
)

// rides turns commands into events.
type rides struct{ events *cqrs.EventBus }

func (r rides) record(ctx context.Context, cmd *bikepb.RecordRide) error {
	if cmd.Rider == "ada" && firstTime("record") {
		return errors.New("the ride log is locked")
	}
	fmt.Printf("  recorded %s's ride\n", cmd.Rider)
	if err := r.events.Publish(ctx, &bikepb.BikeTaken{Rider: cmd.Rider, Bike: cmd.Bike}); err != nil {
		return err
	}
	return r.events.Publish(ctx, &bikepb.BikeDocked{Rider: cmd.Rider, Bike: cmd.Bike, Station: cmd.Station})
}

func sendReceipt(_ context.Context, e *bikepb.BikeDocked) error {
	if e.Rider == "cy" {
		return errors.New("cy has no mail address")
	}
	fmt.Printf("  sent %s a receipt\n", e.Rider)
	finished <- struct{}{}
	return nil
}

// fleet is the read model: where each bike is. If a BikeDocked overtook the retry of
// its BikeTaken, the bike would seem to be with its rider for good.
type fleet map[string]string

func (f fleet) taken(_ context.Context, e *bikepb.BikeTaken) error {
	if e.Rider == "bob" && firstTime("taken") {
		return errors.New("the fleet table is busy")
	}
	f.move(e.Bike, "with "+e.Rider)
	return nil
}

func (f fleet) docked(_ context.Context, e *bikepb.BikeDocked) error {
	f.move(e.Bike, "at "+e.Station)
	finished <- struct{}{}
	return nil
}

func (f fleet) move(bike, place string) {
	f[bike] = place
	fmt.Printf("  %s is %s\n", bike, place)
}
