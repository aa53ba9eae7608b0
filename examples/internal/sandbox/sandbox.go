// Package sandbox lets an example run on any broker and leave nothing behind.
// A real service needs none of it.
package sandbox

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/address"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

// Limit is how long an example may run. It takes a few seconds when all is well.
var Limit = time.Minute

// Sandbox is one run's share of the broker at AMQP_URL.
type Sandbox struct {
	// URL is the broker's address.
	URL string

	// Name belongs to this run alone. Its queues and exchanges start with it.
	Name string

	conn    *amqp.Connection
	plans   []topology.Plan
	ladders []string
}

// Main calls run, deletes what it owned, and exits with 1 if either failed. The
// context ends on Ctrl-C, or after [Limit].
func Main(example string, run func(context.Context, *Sandbox) error) {
	if err := within(example, run); err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", example, err)
		os.Exit(1)
	}
}

func within(example string, run func(context.Context, *Sandbox) error) error {
	url := os.Getenv("AMQP_URL")
	if url == "" {
		return fmt.Errorf("AMQP_URL is not set: set it to a broker's address, or run `make example NAME=%s`", example)
	}
	// Dial's own complaint about a bad URL would show the password.
	if err := (millrace.Connection{URLs: []string{url}}).Validate(); err != nil {
		return fmt.Errorf("AMQP_URL: %w", err)
	}
	url = address.Nodes([]string{url})[0] // amqp091-go reads only the strict form
	conn, err := amqp.Dial(url)
	if err != nil {
		return fmt.Errorf("connecting to AMQP_URL: %w", err)
	}
	defer conn.Close()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeoutCause(ctx, Limit, fmt.Errorf("not finished after %v", Limit))
	defer cancel()

	s := &Sandbox{URL: url, Name: "millrace-" + example + "-" + strings.ToLower(rand.Text()[:8]), conn: conn}
	err = run(ctx, s)
	if cleanErr := s.clean(); cleanErr != nil {
		err = errors.Join(err, fmt.Errorf("deleting the queues and exchanges named %s*: %w", s.Name, cleanErr))
	}
	return err
}

// Own marks a queue, its side queues and its exchanges for deletion at the end.
func (s *Sandbox) Own(queue topology.Queue) error {
	plan, err := queue.Plan()
	if err != nil {
		return err
	}
	s.plans = append(s.plans, plan)
	return nil
}

// OwnLadder is [Sandbox.Own] for a delay ladder.
func (s *Sandbox) OwnLadder(ladder topology.Ladder) error {
	plan, err := ladder.Plan(topology.MaxDelay)
	s.plans = append(s.plans, plan)
	s.ladders = append(s.ladders, ladder.WithDefaults().Name)
	return err
}

// Take removes and returns the messages that are ready in a queue.
func (s *Sandbox) Take(queue string) ([]*message.Message, error) {
	ch, err := s.conn.Channel()
	if err != nil {
		return nil, err
	}
	defer ch.Close()

	var msgs []*message.Message
	for {
		delivery, found, err := ch.Get(queue, true)
		if err != nil || !found {
			return msgs, err
		}
		msg, err := millrace.Marshaler{}.Unmarshal(delivery)
		if err != nil {
			return msgs, err
		}
		msgs = append(msgs, msg)
	}
}

// clean deletes only names that start with the run's own, whatever the plans list.
func (s *Sandbox) clean() error {
	ch, err := s.conn.Channel()
	if err != nil {
		return err
	}
	defer ch.Close()

	for _, plan := range s.plans {
		for _, queue := range s.queuesOf(plan) {
			if strings.HasPrefix(strings.TrimPrefix(queue, wire.RatePrefix), s.Name) {
				if _, err := ch.QueueDelete(queue, false, false, false); err != nil {
					return err
				}
			}
		}
		for _, exchange := range plan.Exchanges {
			if strings.HasPrefix(exchange.Name, s.Name) {
				if err := ch.ExchangeDelete(exchange.Name, false, false); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// queuesOf adds the exit that a ladder has for each work queue.
func (s *Sandbox) queuesOf(plan topology.Plan) (names []string) {
	for _, queue := range plan.Queues {
		names = append(names, queue.Name)
		for _, ladder := range s.ladders {
			if queue.Role == topology.RoleWork {
				names = append(names, wire.Exit{Queue: queue.Name}.Stop(ladder).Queue)
			}
		}
	}
	return names
}
