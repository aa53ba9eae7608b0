package survey

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/probe"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/cron"
)

// ErrNoScheduler means that nobody could answer a request about schedules.
var ErrNoScheduler = errors.New("no scheduler is running")

// Scheduler returns a client of the scheduler that runs on a queue. It fails at once if none
// does, where the client's own calls would wait 30 s for one.
//
// A request is a message in that queue, so it refuses a queue that is known to be for something else.
func (s *Surveyor) Scheduler(ctx context.Context, queue string) (*cron.Scheduler, error) {
	client, err := cron.New(cron.Config{Connection: s.api.conn, Queue: queue, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return nil, err
	}
	b, err := dial(ctx, s.api.conn, 0)
	if err != nil {
		return nil, err
	}
	defer b.close()
	for _, shard := range b.shards {
		c, err := shard.count(queue)
		switch {
		case err != nil:
			return nil, err
		case c.Unknown:
			return nil, fmt.Errorf("queue %q does not answer, or the account may not ask about it", queue)
		case !c.Exists:
			continue
		}
		if err := shard.checkScheduler(queue); err != nil {
			return nil, err
		}
		if c.Consumers == 0 {
			return nil, fmt.Errorf("%w on %q: start a replica of its service, since only that can read or change the schedules", ErrNoScheduler, queue)
		}
		return client, nil
	}
	return nil, fmt.Errorf("%w on %q, which does not exist: check that it is the scheduler's Config.Queue, and the vhost", ErrNoScheduler, queue)
}

// checkScheduler goes by the arguments, or if the account may not compare those, by the side queues.
func (s *shard) checkScheduler(queue string) error {
	found, err := probe.Describe(s.conn.Channel, queue, amqp.Table{
		"x-queue-type": "quorum", "x-single-active-consumer": true, "x-delivery-limit": wire.DeliveryLimit, "x-overflow": "reject-publish",
	})
	if err != nil {
		return s.explain(err)
	}
	_, _, deadLetters := found.DeadLetters()
	isOther := deadLetters || found.Type != "" && found.Type != probe.Quorum || found.Confirmed && found.Arguments["x-single-active-consumer"] != true
	for _, suffix := range sideSuffixes {
		if !found.Confirmed && !isOther {
			side, err := s.count(queue + suffix)
			if err != nil {
				return err
			}
			isOther = side.Exists
		}
	}
	if isOther || found.Confirmed && !found.HasOwnLimit() {
		return fmt.Errorf("%w on %q, which is not a scheduler's queue: name the scheduler's Config.Queue, not the queue that its ticks go to", ErrNoScheduler, queue)
	}
	return nil
}

// Action is what an operator can do to a schedule.
type Action string

// The actions.
const (
	Pause  Action = "pause"
	Resume Action = "resume"
	Run    Action = "run"
)

var actionWords = map[Action]struct{ verb, done, effect string }{
	Pause:  {"Pause", "Paused", "It publishes no tick until it is resumed, even after a deploy. The ticks of the pause are not made up for."},
	Resume: {"Resume", "Resumed", "It goes on from its next time. The ticks of the pause are not made up for."},
	Run:    {"Run", "Ran", "One extra tick is published now. Its times stay as they are, and so does a pause."},
}

// IsValid reports whether a is one of the actions.
func (a Action) IsValid() bool { return actionWords[a].verb != "" }

// Verb begins a question, as in "Pause".
func (a Action) Verb() string { return actionWords[a].verb }

// Done begins a report, as in "Paused".
func (a Action) Done() string { return actionWords[a].done }

// Effect says what will happen.
func (a Action) Effect() string { return actionWords[a].effect }

// Apply returns the tick's id for Run. Beside an error, it does so only if that tick may have arrived.
func (a Action) Apply(ctx context.Context, s *cron.Scheduler, name string) (tick string, _ error) {
	switch a {
	case Pause:
		return "", s.Pause(ctx, name)
	case Resume:
		return "", s.Resume(ctx, name)
	default:
		tick, err := s.RunNow(ctx, name)
		if errors.Is(err, publisher.ErrUnroutable) || errors.Is(err, publisher.ErrExpired) || errors.Is(err, publisher.ErrBufferFull) {
			return "", err
		}
		return tick, err
	}
}
