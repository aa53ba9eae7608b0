package main

import (
	"bufio"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/router"
)

func TestAFailureCanBeFollowedFromPublishToReplay(t *testing.T) {
	w := newWorld(t)
	rt := w.Start(router.Consumer{}, func(msg *message.Message) error {
		if msg.Metadata[millrace.HeaderReplayCount] == "" {
			return millrace.Permanent(errors.New("no stock for order 17"))
		}
		return nil
	})
	w.run(0, "publish", w.q, `{"order":17}`, "--id", "order-17", "-H", "tenant=acme")
	w.Node.WaitDepth(t, w.DLQ(), 1)

	w.run(exitUnhealthy, "status", w.q).says("has 1 dead letter")
	w.run(0, "dlq", "stats", w.q).says("no stock for order #")
	w.run(0, "dlq", "list", w.q).says("permanent", "order-17 no stock for order 17")
	w.run(0, "dlq", "show", w.q, "order-17").says("tenant: acme", `{"order":17}`, "application/json").lacks("_amqp_origin")
	w.run(exitFailed, "dlq", "show", w.q, "order-18").says("no match", "order-18")
	w.run(0, "dlq", "replay", w.q, "--yes").says("Replayed 1 dead letter.")
	w.run(0, "status", w.q)
	w.Finish(rt)
}

func TestEachFilterChooses(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("1"), w.parked("2"),
		w.parked("a,b", millrace.HeaderFailureReason, "malformed", millrace.HeaderFailureCategory, "data", millrace.HeaderFailureError, "Bad JSON"),
		w.parked("4", millrace.HeaderFailureHandler, "mail", millrace.HeaderLastFailure, time.Now().Add(-50*time.Hour).UTC().Format(time.RFC3339)))
	cause := w.run(0, "dlq", "stats", w.q, "--json").objects()[0]["cause"].(string)

	equal(t, w.ids(), "1", "2", "a,b", "4")
	equal(t, w.ids("--id", "a,b", "--id", "1"), "1", "a,b")
	equal(t, w.ids("--reason", "crash,malformed"), "a,b")
	equal(t, w.ids("--category", "transient", "--limit", "2"), "1", "2")
	equal(t, w.ids("--handler", "mail"), "4")
	equal(t, w.ids("--error", "bad json"), "a,b")
	equal(t, w.ids("--since", "3d"), "4")
	equal(t, w.ids("--since", "2d1h"))
	equal(t, w.ids("--since", "2020-01-02", "--until", "2020-01-02 00:01"), "1", "2", "a,b")
	equal(t, w.ids("--cause", cause), "1", "2")
}

func TestJSONFieldsKeepTheirNames(t *testing.T) {
	w := newWorld(t)
	w.fill(1)
	const letter = "attempts body_bytes category cause error exchange id last_failure queue reason ref replays routing_key source"
	for command, fields := range map[string]string{
		"dlq list":             letter,
		"dlq show":             letter + " body body_form destination metadata",
		"dlq stats":            "category cause count example newest oldest pattern reason",
		"dlq delete --dry-run": "action changed dead_letter_queue dry_run matched other_readers",
		"topology print":       "bindings exchanges name queues",
		"status --min-consumers=0 --max-dead-letters=1": "consumers dead_letters ok problems queue queues ready retrying " +
			"retrying_unknown dead_letters_unknown dead_letter_queue dead_letters_shared examined",
	} {
		object := w.run(0, append(strings.Fields(command), w.q, "--json")...).objects()[0]
		equal(t, slices.Sorted(maps.Keys(object)), slices.Sorted(strings.FieldsSeq(fields))...)
	}
}

func TestControlCharactersNeverReachTheTerminal(t *testing.T) {
	const controls = "\x1b\a\r\x7f\u009b\u0085\u202e\u2066\u061c\u2028\U000e0041"
	const text = "é" + controls + "[2J"
	w := newWorld(t)
	letter := w.parked(text, millrace.HeaderFailureError, text, millrace.HeaderFailureHandler, text, millrace.HeaderFailureReason, text,
		millrace.HeaderFailureStack, text, millrace.HeaderWorkQueue, text, text, text+"\x9b")
	w.put(letter)

	shown, exported := w.run(0, "dlq", "show", w.q, "--json"), w.run(0, "dlq", "export", w.q)
	for i, r := range []result{
		shown, exported,
		w.run(0, "dlq", "list", w.q).says(`é\x1b\a\r\x7f\u009b`),
		w.run(0, "dlq", "list", w.q, "--json"),
		w.run(0, "dlq", "show", w.q).says(`[2J\x9b`),
		w.run(0, "dlq", "stats", w.q),
		w.run(0, "dlq", "stats", w.q, "--json"),
		w.typing("y\n").run(exitFailed, "dlq", "replay", w.q).says("Replayed 0 of 1"),
		w.run(exitUsage, "dlq", "list", w.q, "--"+text),
		w.run(exitFailed, "dlq", "import", w.q, text),
		w.run(exitUnhealthy, "status", "é\u009b\u0085"), // RabbitMQ 3.13 can refuse only names in Latin-1
	} {
		if all := r.stdout + r.stderr; strings.ContainsAny(all, controls+"\ufffd") {
			t.Errorf("output %d is raw: %q", i, all)
		}
	}
	equal(t, []any{shown.objects()[0]["error"], shown.objects()[0]["body"], exported.objects()[0]["body"]}, text, text, text)
}

func TestAListThatIsCutShortLeavesTheOrder(t *testing.T) {
	w := newWorld(t)
	ids := w.fill(1200) // more than a pipe holds
	for _, want := range []int{exitClosedPipe, exitInterrupted} {
		cmd := w.command("dlq", "list", w.q, "--json")
		pipe, err := cmd.StdoutPipe()
		must(t, err)
		wait := w.start(cmd)
		_, err = bufio.NewReader(pipe).ReadString('\n')
		must(t, err)
		if want == exitClosedPipe {
			must(t, pipe.Close())
		} else {
			must(t, cmd.Process.Signal(os.Interrupt)) // while nobody reads
		}
		equal(t, []int{wait()}, want)
		equal(t, w.ids(), ids...)
	}
}

func TestAnotherReaderIsReported(t *testing.T) {
	w := newWorld(t)
	w.fill(3)
	ch := w.Node.Channel(t)
	must(t, ch.Qos(1, 0, false))
	_, err := ch.Consume(w.DLQ(), "", false, false, false, false, nil)
	must(t, err)
	w.Node.WaitDepth(t, w.DLQ(), 2)

	w.run(0, "dlq", "list", w.q, "--json").says("another reader holds part")
	w.run(exitFailed, "dlq", "export", w.q).says("the export lacks")
}

func TestAForeignQueueIsRead(t *testing.T) {
	w := newWorld(t)
	poison := testbroker.Name(t)
	_, err := w.Node.Channel(t).QueueDeclare(poison, true, false, false, false, amqp.Table{"x-queue-type": "quorum"})
	must(t, err)
	w.Node.Publish(t, "", poison, amqp.Publishing{Headers: amqp.Table{"reason_poisoned": "it broke"}})

	w.run(0, "dlq", "list", w.q, "--dlq", poison).says("poisoned", "it broke").lacks("Warning")
	w.run(0, "dlq", "list", w.q, "--dlq", poison, "--allow-foreign").says("poisoned", "it broke")
	w.run(0, "dlq", "list", w.DLQ()).says("the dead-letter queue of " + w.q + ".")
}
