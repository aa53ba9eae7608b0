package main

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
)

// lastColumn is what someone would paste from the first row of a table.
func lastColumn(table string) string {
	lines := strings.Split(table, "\n")
	return lines[1][strings.LastIndex(lines[0], "ERROR"):]
}

func TestWhatTheTablesPrintCanBePastedBack(t *testing.T) {
	w := newWorld(t)
	long := "saving order %d:\n\tthe database said " + strings.Repeat("no and ", 20)
	w.put(w.parked("a", millrace.HeaderFailureError, fmt.Sprintf(long, 17), millrace.HeaderLastFailure, "2020-01-02T23:59:59.228Z", millrace.HeaderFailureHandler, "SendMail"),
		w.parked("b", millrace.HeaderFailureError, fmt.Sprintf(long, 18), millrace.HeaderLastFailure, "2020-01-03T00:00:00Z", millrace.HeaderFailureHandler, "SendMail"),
		w.parked("c", millrace.HeaderFailureReason, "consumer_timeout", millrace.HeaderLastFailure, ""))
	list, stats := w.run(0, "dlq", "list", w.q).stdout, w.run(0, "dlq", "stats", w.q).stdout
	row, group := strings.Fields(strings.Split(list, "\n")[1]), strings.Fields(strings.Split(stats, "\n")[1])

	for _, flag := range []string{"--error", "--cause"} {
		equal(t, w.ids(flag, lastColumn(list)), "a")
		equal(t, w.ids(flag, lastColumn(stats)), "a", "b")
	}
	equal(t, w.ids("--id", " "+strings.ToUpper(row[0][:8])+" "), "a")
	equal(t, w.ids("--cause", group[1][:5], "--reason", "EXHAUSTED", "--handler", "sendmail"), "a", "b")
	equal(t, w.ids("--reason", "Consumer-Timeout"), "c")
	equal(t, w.ids("--since", row[1], "--until", row[1]), "a")
	w.run(0, "dlq", "list", w.q, "--since", "2020-01-02", "--until", "2020-01-02").
		says("1 of the 3", "up to and including 2020-01-02 23:59:59 UTC", "1 dead letter with no time")
	w.run(exitUsage, "dlq", "list", w.q, "--since", "01/02/2020").says(`--since "01/02/2020"`, "YYYY-MM-DD")
}

func TestAMisspeltReasonIsRefusedUnlessALetterHasIt(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("a"), w.parked("b", millrace.HeaderFailureReason, "crashed"))
	w.run(exitUsage, "dlq", "delete", w.q, "--yes", "--reason", "exhausted,permanint").says(`did you mean "permanent"?`)
	w.run(exitUsage, "dlq", "export", w.q, "--category", "transeint").says(`did you mean "transient"?`)
	equal(t, w.ids("--reason", "exhausted,crashed", "--limit", "1"), "a")
	w.run(0, "dlq", "stats", w.q, "--reason", "exhausted,fraud").says(`has the reason "fraud"`, "crashed (1)", "1 of the 2")
}

func TestAnAmbiguousCauseChangesNothing(t *testing.T) {
	w := newWorld(t)
	var msgs []amqp.Publishing
	for i := range 1000 { // among so many, two causes start alike
		msgs = append(msgs, w.parked("a", millrace.HeaderFailureHandler, fmt.Sprint("handler", i)))
	}
	w.put(msgs...)
	var causes []string
	for _, group := range w.run(0, "dlq", "stats", w.q, "--json").objects() {
		causes = append(causes, group["cause"].(string))
	}
	slices.Sort(causes)
	i := 1
	for causes[i][:4] != causes[i-1][:4] {
		i++
	}
	w.run(exitUsage, "dlq", "delete", w.q, "--yes", "--cause", causes[i][:4], "--limit", "1").says("ambiguous", causes[i-1], causes[i])
	w.Node.WaitDepth(t, w.DLQ(), len(msgs))
}

func TestAnIDThatStartsAnotherLettersRefChangesNothing(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("a"))
	start := w.run(0, "dlq", "list", w.q, "--json").objects()[0]["ref"].(string)[:8]
	w.put(w.parked(start))
	w.run(exitUsage, "dlq", "delete", w.q, "--yes", "--id", start).says("ambiguous", "the message with that id")
	equal(t, w.ids(), "a", start)
}

func TestBodiesAndHeadersAreSearched(t *testing.T) {
	w := newWorld(t)
	plain, zipped, packed, binary := w.parked("plain"), w.parked("zipped"), w.parked("packed"), w.parked("binary")
	plain.Body, plain.CorrelationId, plain.Headers["Tenant"] = []byte(`{"name": "Ren\u00e9"}`), "c-1", int32(17)
	var buffer bytes.Buffer
	zipper := gzip.NewWriter(&buffer)
	_, err := zipper.Write([]byte(`{"name":"René"}`))
	must(t, err)
	must(t, zipper.Close())
	zipped.Body, zipped.ContentEncoding, zipped.Headers["Tenant"] = buffer.Bytes(), "gzip", "170"
	packed.Body, err = msgpack.Marshal(map[string]string{"name": "René"})
	must(t, err)
	packed.ContentType, binary.Body = "application/msgpack", []byte("\xff\x00\xc1sku-9")
	w.put(plain, zipped, packed, binary, w.parked("other"))

	equal(t, w.ids("--body", `"name": "rené"`), "plain", "zipped", "packed")
	equal(t, w.ids("--body", "sku-9"), "binary")
	w.run(0, "dlq", "stats", w.q, "--body", "ann").says(`"ann" in its body`, "1 dead letter whose body could not be read")
	equal(t, w.ids("--header", "tenant"), "plain", "zipped")
	equal(t, w.ids("--header", "tenant=17", "--header", "correlation-id=c-1"), "plain")
}

func TestAnotherServicesLettersInOurQueueAreShownButNotDeleted(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("ours"), w.parked("theirs", millrace.HeaderWorkQueue, "billing"))
	w.run(0, "dlq", "list", w.q).says("theirs", "billing (1)")
	w.run(0, "dlq", "delete", w.q, "--yes").says("Deleted 1", "Left out 1 dead letter", "--all-queues")
	w.run(0, "dlq", "stats", w.q, "--dlq", w.DLQ()).says("Left out 1").lacks("No dead letters")
	w.run(0, "dlq", "delete", w.q, "--yes", "--all-queues").says("Deleted 1")
}

func TestADeadLetterQueueIsFoundByEitherName(t *testing.T) {
	w := newWorld(t)
	work, shared := testbroker.Name(t), testbroker.Name(t)+".dead"
	for _, name := range []string{work, work + "_error", shared} {
		_, err := w.Node.Channel(t).QueueDeclare(name, true, false, false, false, amqp.Table{"x-queue-type": "classic"})
		must(t, err)
		w.Node.Publish(t, "", name, w.parked("a"))
	}
	w.run(0, "dlq", "stats", work).says("Using "+work+"_error", "1 dead letter in "+work+"_error")
	w.run(0, "dlq", "stats", work+"_error").says("the dead-letter queue of " + work + ".")
	w.run(0, "dlq", "stats", shared).says("1 dead letter in " + shared)
	w.run(0, "dlq", "stats", "--dlq", shared).says("1 dead letter in " + shared)
	w.run(exitUsage, "dlq", "delete", "", "--dlq", shared, "--yes").says("is empty")
}

func TestLookingDoesNotWaitForAPacedReplay(t *testing.T) {
	w := newWorld(t)
	w.fill(20)
	replay := w.command("dlq", "replay", w.q, "--yes", "--rate", "0.01")
	wait := w.start(replay)
	w.Node.WaitDepth(t, w.q, 1)

	w.run(0, "dlq", "stats", w.q).says("snapshot from", "replaying", fmt.Sprint(replay.Process.Pid)).lacks("No dead letters")
	w.run(0, "dlq", "show", w.q, "7").says("snapshot from", "order 7 timed out")
	line := w.run(0, "dlq", "list", w.q, "--json", "--body", "19").objects()[0]
	_, err := time.Parse(time.RFC3339, line["as_of"].(string))
	must(t, err)
	equal(t, []any{line["id"], line["holder"].(map[string]any)["doing"]}, "19", "replaying")
	must(t, replay.Process.Kill())
	wait()
}
