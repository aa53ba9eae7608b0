package adopt

import (
	"errors"
	"fmt"
	"math"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"

	"github.com/millrace-go/millrace/internal/wire"
)

var errNoURI = errors.New("field Connection.AmqpURI is empty: the kit opens its own connections, so give it the broker's address")

// checkSubscriber refuses what watermill-amqp does, and what the kit cannot honour.
func checkSubscriber(cfg wamqp.Config) error {
	qos := cfg.Consume.Qos
	switch {
	case cfg.Connection.AmqpURI == "":
		return errNoURI
	case cfg.QueueBind.GenerateRoutingKey == nil:
		return errors.New("field QueueBind.GenerateRoutingKey is nil: set it, as the presets do")
	case cfg.TopologyBuilder == nil:
		return errors.New("field TopologyBuilder is nil: set it to &amqp.DefaultTopologyBuilder{}")
	case qos.PrefetchSize != 0:
		return errors.New("field Consume.Qos.PrefetchSize is set, which RabbitMQ does not implement: leave it out")
	case qos.PrefetchCount < 0 || qos.PrefetchCount > math.MaxUint16:
		return fmt.Errorf("field Consume.Qos.PrefetchCount is %d: use 0 to %d", qos.PrefetchCount, math.MaxUint16)
	case cfg.Queue.Arguments[argQueueType] == "stream":
		return errors.New("field Queue.Arguments makes it a stream, from which a failed message cannot be taken: keep amqp.NewSubscriber for it")
	}
	if err := cfg.Consume.Arguments.Validate(); err != nil {
		return fmt.Errorf("field Consume.Arguments: %w", err)
	}
	return errors.Join(cfg.ValidateSubscriber(), wire.CheckShort("field Consume.Consumer", cfg.Consume.Consumer))
}

// checkPublisher is the same for a publisher.
func checkPublisher(cfg wamqp.Config) error {
	switch {
	case cfg.Connection.AmqpURI == "":
		return errNoURI
	case cfg.Publish.Transactional:
		return errors.New("field Publish.Transactional is set, but the kit has each message confirmed instead, so some of a call's may arrive without the rest: " +
			"set it to false, or keep amqp.NewPublisher for it")
	case cfg.Publish.Immediate:
		return errors.New("field Publish.Immediate is set, which RabbitMQ does not implement: set it to false")
	}
	return cfg.ValidatePublisher()
}

// awaitingAnswers returns cfg without NoWait, by which a refusal would go unnoticed.
func awaitingAnswers(cfg wamqp.Config) wamqp.Config {
	cfg.Exchange.NoWait, cfg.Queue.NoWait, cfg.QueueBind.NoWait = false, false, false
	return cfg
}

// protect turns a panic in a function of the config into an error.
func protect(field string, call func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("the config's %s panicked: %v", field, value)
		}
	}()
	return call()
}
