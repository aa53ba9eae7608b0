package cron

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
)

var errSuperseded = errors.New("another replica has led in the meantime")

// store keeps the state in the queue, as a message that the leader holds
// unacked. It goes back to the broker when the leader does, however that ends.
//
// A write is done when the new state is delivered back. That proves it stored,
// and proves that this replica still leads. Only then are older states acked, so
// the queue always has one.
type store struct {
	mailbox
	emit func(millrace.Event)
	hear func(request) // is given joins and announcements as they arrive

	state    *state
	claimed  bool            // from here on, state is this leader's own
	stored   []byte          // the last state written
	held     []amqp.Delivery // states, to ack after the next write
	requests []pending       // to ack after the write that applies them
}

// pending is a request that has arrived.
type pending struct {
	delivery   amqp.Delivery
	request    request
	unreadable error
}

// claim finds the state, given the delivery that shows this replica to lead.
func (s *store) claim(first amqp.Delivery) error {
	if err := s.take(first); err != nil {
		return err
	}
	// What the last leader held was returned before this one was let in, so in
	// whatever order it comes, it is ahead of a marker that is posted now.
	marker, err := s.echo(amqp.Publishing{Type: typeMarker})
	if err != nil {
		return err
	}
	s.held = append(s.held, marker)
	if s.state == nil {
		s.state = newState()
	}
	s.state.upgrade(time.Now())
	s.claimed = true
	// The last leader may have one write still on its way. This one takes the same
	// revision and changes nothing, so every change of ours outranks it.
	return s.write()
}

func (s *store) write() error {
	s.state.Revision++
	body := encode(s.state)
	written, err := s.echo(amqp.Publishing{Type: typeState, Body: body})
	if err != nil {
		return err
	}
	for _, old := range s.held {
		if err := old.Ack(false); err != nil {
			return err
		}
	}
	s.stored, s.held = body, []amqp.Delivery{written}
	return nil
}

// echo posts a message, and takes deliveries until it comes back.
func (s *store) echo(p amqp.Publishing) (amqp.Delivery, error) {
	p.MessageId = rand.Text()
	if err := s.post(p); err != nil {
		return amqp.Delivery{}, err
	}
	for d := range s.deliveries() {
		if d.MessageId == p.MessageId {
			return d, nil
		}
		if err := s.take(d); err != nil {
			return amqp.Delivery{}, err
		}
	}
	return amqp.Delivery{}, errConsumerEnded
}

// take files a delivery.
func (s *store) take(d amqp.Delivery) error {
	switch d.Type {
	case typeRequest:
		return s.takeRequest(d)
	case typeState:
		found, err := decodeState(d.Body)
		switch {
		case errors.Is(err, errNewer):
			return fmt.Errorf("leaving the state to another replica: %w", err)
		case err != nil:
			s.drop(d, err)
		case s.state != nil && found.Revision <= s.state.Revision:
		case s.claimed:
			return errSuperseded
		default:
			s.state = found
		}
	case typeMarker:
	default:
		s.drop(d, errors.New("it is not a scheduler's"))
	}
	s.held = append(s.held, d)
	return nil
}

func (s *store) takeRequest(d amqp.Delivery) error {
	p := pending{delivery: d}
	p.unreadable = decodeVersioned(d.Body, &p.request)
	if op := p.request.Op; p.unreadable == nil && (op == opJoin || op == opAnnounce) {
		if s.hear(p.request); op == opAnnounce {
			return d.Ack(false)
		}
	}
	s.requests = append(s.requests, p)
	return nil
}

// history returns the ids of the latest requests, applied or not, in order.
func (s *store) history() []string {
	ids := slices.Clone(s.state.Applied)
	for _, p := range s.requests {
		ids = append(ids, p.request.ID)
	}
	return ids
}

func (s *store) drop(d amqp.Delivery, why error) {
	s.emit(millrace.Event{
		Kind: millrace.EventDropped, MessageID: d.MessageId, Reason: millrace.ReasonMalformed,
		Err: fmt.Errorf("a message in the scheduler's queue cannot be read: %w", why),
	})
}
