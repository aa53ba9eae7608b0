package main

import (
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
)

func TestALetterThatNamesOnlyAnExchangeIsNotDeletedAsAWorkQueues(t *testing.T) {
	w := newWorld(t)
	shared := w.classic("errors."+testbroker.Name(t)+".all", amqp.Publishing{Headers: amqp.Table{
		"x-exception-message": "no", "x-original-exchange": "shop", "x-original-routingKey": "paid",
	}})
	w.run(0, "dlq", "list", w.q, "--dlq", shared).says("may not belong to " + w.q)
	w.run(0, "dlq", "delete", w.q, "--dlq", shared, "--yes").says("Left out 1")
	w.Node.WaitDepth(t, shared, 1)
}
