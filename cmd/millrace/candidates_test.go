package main

import (
	"os"
	"path/filepath"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
)

func (w *world) classic(name string, msgs ...amqp.Publishing) string {
	_, err := w.Node.Channel(w.t).QueueDeclare(name, true, false, false, false, amqp.Table{"x-queue-type": "classic"})
	must(w.t, err)
	w.Node.Publish(w.t, "", name, msgs...)
	return name
}

func TestALetterBelongsToTheQueueThatAReplaySendsItTo(t *testing.T) {
	w := newWorld(t)
	other := w.classic(w.q + ".Billing")
	var msgs []amqp.Publishing
	for _, queue := range []string{w.q, other} {
		for _, headers := range []amqp.Table{
			{`X-Message-Stamp-Symfony\Component\Messenger\Stamp\SentToFailureTransportStamp`: `[{"originalReceiverName":"` + queue + `"}]`},
			{"NServiceBus.ExceptionInfo.Message": "no", "NServiceBus.ProcessingEndpoint": queue},
			{"reason_poisoned": "no", "topic_poisoned": queue},
			{"x-exception-message": "no", "x-original-routingKey": queue},
		} {
			msgs = append(msgs, amqp.Publishing{Headers: headers})
		}
	}
	shared := w.classic(other+".failures", msgs...)
	w.run(0, "dlq", "delete", w.q, "--dlq", shared, "--yes").says("Deleted 4", "Left out 4")
	w.run(0, "dlq", "replay", w.q, "--dlq", shared, "--yes", "--all-queues").says("Replayed 4")
	w.Node.WaitDepth(t, other, 4)
}

func TestEveryDeadLetterQueueThatCouldBeAWorkQueuesIsNamed(t *testing.T) {
	w := newWorld(t)
	work := w.classic(testbroker.Name(t))
	w.classic(work + "_error")
	skipped := w.classic(work+"_skipped", w.parked("a"))
	want := "has 1 message: --dlq " + skipped + " reads it"
	w.run(0, "dlq", "replay", work, "--yes").says(want)
	w.run(exitUnhealthy, "status", work, "--min-consumers", "0").says(want)
	w.run(0, "dlq", "stats", work, "--dlq", skipped).lacks("reads it")
}

func TestBesideDLQTheQueueMayBeLeftOut(t *testing.T) {
	w := newWorld(t)
	shared := w.classic(testbroker.Name(t)+".dead", w.parked("first"), w.parked("second", "x-work-queue", "gone"))
	w.run(0, "dlq", "show", "--dlq", shared, "gone").says("order second")
	w.run(0, "dlq", "show", "--dlq", shared, "second").says("order second")
	ref := w.run(0, "dlq", "show", "--dlq", shared, w.q, "--json").objects()[0]["ref"].(string)
	w.run(0, "dlq", "show", "--dlq", shared, ref).says("order first")
	w.run(exitUsage, "dlq", "delete", "--dlq", shared, ref, "--yes").says("--id " + ref)

	file := filepath.Join(t.TempDir(), "letters")
	export := w.run(0, "dlq", "export", "--dlq", shared).stdout
	must(t, os.WriteFile(file, []byte(export), 0o600))
	w.typing("new").run(0, "dlq", "edit", "--dlq", shared, ref, "--body-file", "-", "--yes")
	w.Node.WaitDepth(t, w.q, 1)
	w.run(0, "dlq", "import", "--dlq", shared, file, "--yes").says("Imported 2")
	w.typing(export).run(0, "dlq", "import", "--dlq", shared, "--yes").says("Imported 2")
	w.typing(export).run(0, "dlq", "import", "--dlq", shared, w.q, "--yes").says("Imported 2")
	w.run(exitUsage, "dlq", "import", file).says("name the queue before the file")
}
