package main

// Commands go through one durable queue.

import (
	"github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/components/cqrs"
	"github.com/ThreeDotsLabs/watermill/message"
)

func (s service) commandBus() (*cqrs.CommandBus, error) {
	pub, err := s.kit.Publisher(amqp.NewDurableQueueConfig(s.url), logger) // Was amqp.NewPublisher
	if err != nil {
		return nil, err
	}
	return cqrs.NewCommandBusWithConfig(pub, cqrs.CommandBusConfig{
		GeneratePublishTopic: func(cqrs.CommandBusGeneratePublishTopicParams) (string, error) { return s.commandTopic, nil },
		Marshaler:            marshaler,
	})
}

func (s service) handleCommands(r rides) error {
	processor, err := cqrs.NewCommandProcessorWithConfig(s.router, cqrs.CommandProcessorConfig{
		GenerateSubscribeTopic: func(cqrs.CommandProcessorGenerateSubscribeTopicParams) (string, error) { return s.commandTopic, nil },
		SubscriberConstructor: func(cqrs.CommandProcessorSubscriberConstructorParams) (message.Subscriber, error) {
			return s.kit.Subscriber(amqp.NewDurableQueueConfig(s.url), logger) // Was amqp.NewSubscriber
		},
		Marshaler: marshaler,
	})
	if err != nil {
		return err
	}
	return processor.AddHandlers(cqrs.NewCommandHandler("record-ride", r.record))
}
