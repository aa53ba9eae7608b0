package adopt

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

// read returns the message that the service's marshaler makes of a delivery. ours is what
// Millrace's makes of it.
//
// watermill-amqp's marshalers refuse a header that is no string, such as those that the broker
// adds to a redelivery or a retry. One that refuses is asked again, with only strings.
func (s *subscription) read(raw *amqp.Delivery, ours *message.Message) (*message.Message, error) {
	msg, err := s.unmarshal(s.asFirstDelivered(raw, ours))
	if err == nil {
		return msg, nil
	}
	d, changed := s.asFirstDelivered(raw, ours), false
	for key, value := range d.Headers {
		if _, isString := value.(string); wire.IsLeftover(key) {
			delete(d.Headers, key)
			changed = true
		} else if !isString {
			d.Headers[key], changed = wire.Text(value), true
		}
	}
	if changed {
		return s.unmarshal(d)
	}
	return nil, err
}

// asFirstDelivered returns a copy of raw without the traces of this queue's retries. A handler
// would pass them on with the metadata.
func (s *subscription) asFirstDelivered(raw *amqp.Delivery, ours *message.Message) amqp.Delivery {
	d := *raw
	headers, body := wire.Unspill(d.Headers, d.Body)
	d.Headers, d.Body = maps.Clone(headers), bytes.Clone(body)
	d.Exchange, d.RoutingKey = ours.Metadata[millrace.MetadataExchange], ours.Metadata[millrace.MetadataRoutingKey]
	retried := wire.Text(headers[millrace.HeaderWorkQueue]) == s.queue.name()
	if retried {
		d.UserId = cmp.Or(ours.Metadata[millrace.HeaderOriginalUserID], d.UserId)
		d.Expiration = ours.Metadata[millrace.HeaderOriginalExpiration]
	}
	maps.DeleteFunc(d.Headers, func(key string, _ any) bool {
		return wire.IsLadder(key) || retried && wire.IsHistory(key) && key != millrace.HeaderReplayCount
	})
	return d
}

func (s *subscription) unmarshal(d amqp.Delivery) (msg *message.Message, _ error) {
	err := protect("Marshaler", func() (err error) {
		if msg, err = s.queue.cfg.Marshaler.Unmarshal(d); err == nil && msg == nil {
			return errors.New("it returned no message")
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("the config's Marshaler cannot read it: %w", err)
	}
	if msg.Metadata == nil {
		msg.Metadata = message.Metadata{}
	}
	if d.Redelivered {
		msg.Metadata[wamqp.MetadataRedeliveredKey] = "true"
	}
	return msg, nil
}

// forStack returns a copy of the service's message with what the middlewares go by: the
// delivery's properties, its route and its attempts so far.
func forStack(theirs, ours *message.Message) *message.Message {
	msg := theirs.Copy()
	_, retried := ours.Metadata[millrace.HeaderWorkQueue]
	if !retried {
		delete(msg.Metadata, millrace.HeaderRetryCount) // the service's own
	}
	for key, value := range ours.Metadata {
		if wire.IsReserved(key) || retried && wire.IsHistory(key) {
			msg.Metadata[key] = value
		}
	}
	return msg
}

func (s *subscription) readForKey(raw *amqp.Delivery, ours *message.Message) (*message.Message, error) {
	theirs, err := s.read(raw, ours)
	if err != nil {
		return nil, err
	}
	return forStack(theirs, ours), nil
}
