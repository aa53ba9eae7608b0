package adopt

import (
	"context"
	"errors"
	"fmt"
	"slices"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/router/internal/consume"
	"github.com/millrace-go/millrace/topology"
)

// sideQueues are what the kit adds to a work queue: no more than its settings use.
type sideQueues struct {
	layout topology.Queue
	plan   topology.Plan
}

func newSideQueues(pool consume.Config) (sideQueues, error) {
	s := sideQueues{layout: pool.Stack.Queue}
	plan, err := s.layout.Plan()
	switch {
	case err != nil:
		return s, err
	case pool.Stack.InProcess:
		plan = consume.ExclusivePlan(s.layout, s.layout.Name)
	case pool.CrashTracing.Off:
		plan.Queues = slices.DeleteFunc(plan.Queues, func(q topology.PlannedQueue) bool { return q.Role == topology.RoleSuspects })
	}
	s.plan = plan
	return s, nil
}

// onlyForParking reports whether nothing needs them until a message is parked.
func (s sideQueues) onlyForParking() bool {
	return len(s.layout.Bindings) == 0 && !slices.ContainsFunc(s.plan.Queues, func(q topology.PlannedQueue) bool {
		return q.Role != topology.RoleWork && q.Role != topology.RoleDeadLetter
	})
}

func (s sideQueues) declareOn(open func() (*amqp.Channel, error)) error {
	if s.layout.Declare == topology.VerifyOnly && len(s.plan.Queues) > 0 {
		return s.layout.DeclareOn(open)
	}
	err := s.plan.DeclareOn(open)
	if errors.Is(err, topology.ErrConflict) {
		return fmt.Errorf("%w; if that name is the service's own, choose another in Configure, such as c.Queue.DeadLetter.Queue = %q", err, s.layout.Name+".parked")
	}
	return err
}

// copier sends a queue's retries and dead letters.
type copier struct {
	senderLink
	side sideQueues
}

// Declare is called by the middlewares for a side queue that is missing.
func (c copier) Declare(ctx context.Context, _ ...topology.Queue) error {
	return c.sender.Declare(ctx, c.side.layout.Name, c.side.declareOn)
}

// Link lets a start-up see whether a limit keeps the copier from connecting.
func (c copier) Link() *link.Link {
	if c.sender == nil {
		return nil
	}
	return c.sender.Link()
}
