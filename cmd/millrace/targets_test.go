package main

import (
	"encoding/json"
	"fmt"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
)

func (w *world) anotherService() string {
	other := testrig.On(w.t, w.Node)
	other.Declare()
	return other.Queue.Name
}

func TestAReplayFromASharedErrorQueueSendsEachLetterOnlyToItsOrigin(t *testing.T) {
	w := newWorld(t)
	sales, billing := w.q, w.anotherService()
	failed := func(id, queue string) amqp.Publishing {
		return amqp.Publishing{MessageId: id, Headers: amqp.Table{
			"NServiceBus.FailedQ": queue, "NServiceBus.ExceptionInfo.Message": "The wait operation timed out",
			"NServiceBus.TimeOfFailure": "2020-03-04 05:06:07:000000 Z",
		}}
	}
	w.put(failed("order", sales), failed("charge", billing))

	w.run(0, "dlq", "replay", sales, "--dlq", w.DLQ(), "--yes").says("1 "+sales+" 0", "Replayed 1 dead letter.").lacks("unknown, and may")
	w.run(0, "dlq", "replay", sales, "--dlq", w.DLQ(), "--all-queues", "--yes").says("1 " + billing + " 0")
	equal(t, []string{w.Node.Take(t, sales, 1)[0].MessageId, w.Node.Take(t, billing, 1)[0].MessageId}, "order", "charge")
	equal(t, []int{w.Node.Depth(t, sales), w.Node.Depth(t, billing)}, 0, 0)
}

func TestAPreviewSaysWhenTheOriginIsUnknownOrNobodyConsumes(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("known"), w.parked("known too"), amqp.Publishing{MessageId: "bare"})

	w.run(exitUnconfirmed, "dlq", "replay", w.q, "--max-returns", "5").says(
		"1 "+w.q+" (assumed)", "The origin of 1 dead letter is unknown", "assumes "+w.q, "has no consumer", "Without --rate", "Replay 3 dead letters to "+w.q+"?")
	w.run(exitUnconfirmed, "dlq", "delete", w.q).says("The origin of 1 dead letter is unknown")
	w.run(exitUnconfirmed, "dlq", "delete", w.q, "--id", "known").lacks("is unknown")

	var o outcome
	must(t, json.Unmarshal([]byte(w.run(0, "dlq", "replay", w.q, "--dry-run", "--json").stdout), &o))
	var got []string
	for _, to := range o.Targets {
		got = append(got, fmt.Sprint(to.Key == w.q, to.Count, to.Assumed, to.Warning != ""))
	}
	equal(t, got, "true 2 false true", "true 1 true true")
	equal(t, []int{o.UnknownOrigin}, 1)
}

func TestToNamesAQueueThatExistsAndIsNotTheDeadLetterQueue(t *testing.T) {
	w := newWorld(t)
	other := w.anotherService()
	w.put(amqp.Publishing{MessageId: "bare"}, w.parked("homeless", millrace.HeaderWorkQueue, "gone"))

	w.run(exitUsage, "dlq", "replay", w.q, "--to", w.DLQ(), "--yes").says("itself")
	w.run(exitFailed, "dlq", "replay", w.q, "--to", "no-such-queue", "--dry-run").says("no queue no-such-queue")
	w.run(exitFailed, "dlq", "replay", "--dlq", w.DLQ(), "--id", "homeless", "--yes").says("The queue gone does not exist", "Replayed 0 of 1")
	w.run(0, "dlq", "replay", "--dlq", w.DLQ(), "--to", other, "--yes").says("2 "+other, "Replayed 2").lacks("is unknown")
	w.Node.WaitDepth(t, other, 2)
}

func TestLettersThatHaveNowhereToGoNeedTo(t *testing.T) {
	w := newWorld(t)
	name := w.q + "-parking"
	_, err := w.Node.Channel(t).QueueDeclare(name, true, false, false, false, amqp.Table{"x-queue-type": "classic"})
	must(t, err)
	w.Node.Publish(t, "", name, amqp.Publishing{MessageId: "bare"})
	w.run(exitFailed, "dlq", "replay", "--dlq", name, "--yes").says("name a queue with --to")
	w.Node.WaitDepth(t, name, 1)
}
