package main

// Events go to one fanout exchange, on which each handler or group has a durable queue.

import (
	"github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/components/cqrs"
	"github.com/ThreeDotsLabs/watermill/message"
)

const (
	receiptHandler = "send-receipt"
	fleetGroup     = "track-fleet"
)

func (s service) eventBus() (*cqrs.EventBus, error) {
	pub, err := s.kit.Publisher(amqp.NewDurablePubSubConfig(s.url, nil), logger) // Was amqp.NewPublisher
	if err != nil {
		return nil, err
	}
	return cqrs.NewEventBusWithConfig(pub, cqrs.EventBusConfig{
		GeneratePublishTopic: func(cqrs.GenerateEventPublishTopicParams) (string, error) { return s.eventTopic, nil },
		Marshaler:            marshaler,
	})
}

func (s service) eventSubscriber(name string) (message.Subscriber, error) {
	cfg := amqp.NewDurablePubSubConfig(s.url, amqp.GenerateQueueNameTopicNameWithSuffix(name))
	return s.kit.Subscriber(cfg, logger) // Was amqp.NewSubscriber
}

func (s service) handleReceipts() error {
	processor, err := cqrs.NewEventProcessorWithConfig(s.router, cqrs.EventProcessorConfig{
		GenerateSubscribeTopic: func(cqrs.EventProcessorGenerateSubscribeTopicParams) (string, error) { return s.eventTopic, nil },
		SubscriberConstructor: func(p cqrs.EventProcessorSubscriberConstructorParams) (message.Subscriber, error) {
			return s.eventSubscriber(p.HandlerName)
		},
		AckOnUnknownEvent: true, // its queue gets BikeTaken too
		Marshaler:         marshaler,
	})
	if err != nil {
		return err
	}
	return processor.AddHandlers(cqrs.NewEventHandler(receiptHandler, sendReceipt))
}

// handleFleet adds a group. Its handlers share a queue, so they see the events in order.
func (s service) handleFleet(f fleet) error {
	processor, err := cqrs.NewEventGroupProcessorWithConfig(s.router, cqrs.EventGroupProcessorConfig{
		GenerateSubscribeTopic: func(cqrs.EventGroupProcessorGenerateSubscribeTopicParams) (string, error) { return s.eventTopic, nil },
		SubscriberConstructor: func(p cqrs.EventGroupProcessorSubscriberConstructorParams) (message.Subscriber, error) {
			return s.eventSubscriber(p.EventGroupName)
		},
		Marshaler: marshaler,
	})
	if err != nil {
		return err
	}
	return processor.AddHandlersGroup(fleetGroup, cqrs.NewGroupEventHandler(f.taken), cqrs.NewGroupEventHandler(f.docked))
}
