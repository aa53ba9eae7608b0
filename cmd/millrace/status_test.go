package main

import (
	"context"
	"errors"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// holdAsAnn has a reader stop at the last of n dead letters, until the test ends.
func (w *world) holdAsAnn(n int) {
	q, err := deadletter.New(deadletter.Config{Connection: w.Config.Connection, Queue: w.Queue, Reader: "ann", Logger: testrig.Quiet()})
	must(w.t, err)
	holding, ended := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(ended)
		_, _ = q.Delete(context.WithoutCancel(w.t.Context()), deadletter.Filter{Match: func(deadletter.Letter) bool {
			if n--; n == 0 {
				close(holding)
				<-w.t.Context().Done()
			}
			return false
		}})
	}()
	w.t.Cleanup(func() { <-ended })
	testrig.Await(w.t, "the reader", holding)
}

func (w *world) declareClassic(name string, arguments amqp.Table) {
	if arguments == nil {
		arguments = amqp.Table{}
	}
	arguments["x-queue-type"] = "classic"
	ch := w.Node.Channel(w.t)
	_, err := ch.QueueDeclare(name, true, false, false, false, arguments)
	must(w.t, errors.Join(err, ch.Close()))
}

func TestStatusCountsWhatAReaderHoldsAndNamesTheReader(t *testing.T) {
	w := newWorld(t)
	w.fill(3)
	w.holdAsAnn(3)
	w.run(exitUnhealthy, "status", w.q, "--min-consumers=0").says("has 3 dead letters", "held by ann")
	h := w.run(exitUnhealthy, "status", w.q, "--min-consumers=0", "--json").objects()[0]
	equal(t, []any{h["ok"], h["dead_letters"], h["holder"].(map[string]any)["who"]}, false, 3.0, "ann")
}

func TestStatusIsNotOKWhileAnUnnamedReaderOrAConsumerMayHoldDeadLetters(t *testing.T) {
	w := newWorld(t)
	w.fill(1)
	ch := w.Node.Channel(t)
	deliveries, err := ch.Consume(w.DLQ(), "", false, false, false, false, nil)
	must(t, err)
	testrig.Await(t, "the dead letter", deliveries)
	h := w.run(exitUnhealthy, "status", w.q, "--min-consumers=0", "--json").says("a consumer may hold").objects()[0]
	equal(t, []any{h["dead_letters_unknown"]}, true)
	w.run(0, "status", w.q, "--min-consumers=0", "--max-dead-letters=-1")

	_, err = ch.QueueDeclare(w.DLQ()+".reader", false, false, true, false, amqp.Table{"x-queue-type": "classic"})
	must(t, err)
	w.run(exitUnhealthy, "status", w.q, "--min-consumers=0", "--max-dead-letters=100").says("is being read", "unnamed reader")
}

func TestRetryQueuesThatWereNotFoundAreUnknownAndNotEmpty(t *testing.T) {
	w := newWorld(t)
	w.Queue.Name, w.Queue.Retry = testbroker.Name(t), topology.Retry{Delays: topology.FixedDelay(time.Hour)}
	w.Declare()
	q := w.Queue.Name
	w.Node.Publish(t, "", q+".retry.1h", amqp.Publishing{}, amqp.Publishing{})

	h := w.run(0, "status", q, "--min-consumers=0", "--json").says("is unknown", "--delays").objects()[0]
	equal(t, []any{h["retrying"], h["retrying_unknown"]}, 0.0, true)
	h = w.run(0, "status", q, "--min-consumers=0", "--json", "--delays=1h").objects()[0]
	equal(t, []any{h["retrying"], h["retrying_unknown"]}, 2.0, false)

	// The default delays' queues are all there, and are not all.
	w.run(0, "topology", "apply", q, "--yes")
	equal(t, []any{w.run(0, "status", q, "--min-consumers=0", "--json").objects()[0]["retrying_unknown"]}, true)

	w.run(0, "waiting", q).says("unknown").lacks("Nothing waits")
	w.run(0, "waiting", q, "--delays=1h", "--show=5").says(q+".retry.1h "+q+" 1h 2 ", "(in 1h)", "not shown, since only the management API")
	w.run(exitFailed, "waiting", q+"-typo").says("is missing")
	w.run(exitUsage, "waiting", q, "--show=101").says("the most is 100")
}

func TestTheLadderIsShownWithoutTheAPI(t *testing.T) {
	w := newWorld(t)
	ladder := testbroker.Name(t)
	w.run(0, "publish", w.q, "later", "--delay", "51200ms", "--ladder-name", ladder)
	var levels []any
	for _, o := range w.run(0, "waiting", w.q, "--ladder-name", ladder, "--json").objects() {
		if o["ladder"] == ladder {
			levels = append(levels, o["role"], o["waiting"])
		}
	}
	equal(t, levels, "delay", 1.0)
}

func TestASlowLeadersEmptyAnswerIsNotBelieved(t *testing.T) {
	w := newWorld(t)
	w.fill(1)
	w.Node.SuspendLeader(t, w.DLQ())
	w.run(exitUnhealthy, "status", w.q, "--min-consumers=0").says("dead-letter unknown unknown", "did not answer")
}

func TestTheDepthOfASharedQueueIsSaidToBeShared(t *testing.T) {
	w := newWorld(t)
	w.fill(2)
	other := testbroker.Name(t)
	w.declareClassic(other, nil)
	w.run(exitUnhealthy, "status", other, "--dlq", w.DLQ()).says("dead-letter 2 0 may be shared")
	w.run(exitUnhealthy, "status", w.q).lacks("shared")
}

func TestAWorkQueuesNameLeadsToAnotherFrameworksDeadLetters(t *testing.T) {
	w := newWorld(t)
	pay := testbroker.Name(t)
	w.declareClassic(pay, nil)
	w.declareClassic(pay+"_error", nil)
	for _, typed := range []string{pay, pay + "_error"} {
		h := w.run(0, "status", typed, "--min-consumers=0", "--json").objects()[0]
		equal(t, []any{h["queue"], h["dead_letter_queue"]}, any(pay), any(pay+"_error"))
	}
	_, err := w.Node.Channel(t).Consume(pay+"_error", "", true, false, false, false, nil)
	must(t, err)
	w.run(exitUnhealthy, "status", pay, "--min-consumers=0").says(pay + ".dlq is missing")
}

func TestWithNoNamesAndNoAPITheErrorSaysWhatToGive(t *testing.T) {
	w := newWorld(t)
	down := w.Node.Proxy(t)
	down.Down()
	for _, command := range [][]string{{"status"}, {"ui"}, {"waiting"}, {"schedules", "list"}} {
		w.run(exitUsage, command...).says("--management-url", "or name the")
		w.run(exitFailed, append(command, "--management-url", "http://ann:hunter2@"+down.Addr())...).says("cannot be read", "or name the").lacks("hunter2")
	}
	w.run(0, "status", w.q, "--min-consumers=0", "--management-url", down.Addr()).says("Warning: the management API cannot be read")
	w.run(exitUsage, "status", w.q, "--management-url", "ftp://x").says("--management-url")
	w.run(exitUsage, "status", "--delays=1s").says("name it")
}
