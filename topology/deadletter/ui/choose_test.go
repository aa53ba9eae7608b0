package ui_test

import (
	"net/http"
	"strings"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestInASharedQueueThePageTakesOnlyItsOwn(t *testing.T) {
	for _, form := range []string{"from the preview", "made by a script"} {
		t.Run(form, func(t *testing.T) {
			w := newWorld(t)
			w.Queue.DeadLetter.Queue = w.Queue.Name + "-shared"
			w.put(w.parked("theirs", "failed", millrace.HeaderWorkQueue, "billing"), w.parked("ours", "failed"), w.parked("also theirs", "failed", millrace.HeaderWorkQueue, "billing"))
			list := w.get(w.at("")).has("<h1>1 of 3", "leaves out 2 dead letters", ">ours<").lacks(">theirs<")
			target, fields := w.get(list.link("Delete all…")).has("Delete 1 dead letter?", "leaves alone 2").form()
			if strings.Contains(target, "action=") {
				t.Errorf("a replica of the first release would obey %s, and delete the first letter", target)
			}
			if form == "made by a script" {
				target = w.at("&action=delete")
				fields.Set("change", "its own")
			}
			done := w.get(w.do(request(target, fields), http.StatusSeeOther).header.Get("Location"))
			done.has("Deleted 1 dead letter.", "leaves out 2").lacks("No dead letters", ">ours<")
			all := w.get(done.link("Show all")).has(">theirs<", ">also theirs<", "every work queue")
			w.get(all.link("theirs")).has("billing")
			w.confirm(w.get(all.link("Delete all…")).has("Failed in", "billing")).has("Deleted 2 dead letters.")
		})
	}
}

func TestTheDefaultQueueShowsOthersLettersButDoesNotDeleteThem(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("theirs", "failed", millrace.HeaderWorkQueue, "billing"), w.parked("ours", "failed"))
	w.confirm(w.get(w.get(w.at("")).has(">theirs<").link("Delete all…")).has("leaves alone 1")).has("Deleted 1 dead letter.", ">theirs<")
}

func TestAFilterFindsWhatWasMeantOrSaysWhyNot(t *testing.T) {
	w := newWorld(t)
	zipped := w.parked("zipped", "no stock", "tenant", "acme")
	zipped.ContentEncoding, zipped.Body = "gzip", testrig.Compress("gzip", `{"sku":"TEA-250"}`)
	w.put(zipped, w.parked("plain", "failed", millrace.HeaderFailureReason, "permanent", millrace.HeaderLastFailure, "2020-03-04T12:00:00Z"))
	for _, filter := range []string{"body=tea-250", "header=tenant", "header=tenant%3Dacme", "reason=EXHAUSTED", "since=2020-01-02&until=2020-01-02"} {
		list := w.get(w.at("&"+filter)).has("<h1>1 of 2", ">zipped<")
		w.get(list.link("Delete these…")).has("Delete 1 dead letter?")
	}
	w.get(w.get(w.at("")).link("zipped")).has("gzip", "TEA-250")
	w.get(w.at("&handler=nobody")).has(`id="hints"`, "Nothing matches")
	for filter, typed := range map[string]string{"reason=exhaustd": "exhaustd", "since=soon": "soon", "until=1h&until=2h": "1h"} {
		for _, action := range []string{"", "&action=delete"} {
			w.do(request(w.at("&error=stock&"+filter+action), nil), http.StatusBadRequest).has(`id="refusal"`, `value="`+typed+`"`, `value="stock"`)
		}
	}
	// A term that cannot be decoded would be dropped, and the rest would choose more.
	w.do(request(w.at("&action=delete&error=100%"), nil), http.StatusBadRequest).has("%25")
}

func TestAQueueOfNobodyIsKnownByItsOwnName(t *testing.T) {
	w := newWorld(t)
	w.Queue.DeadLetter.Queue = w.Queue.Name + "-errors"
	w.put(amqp.Publishing{MessageId: "stray", Body: []byte("stray")})
	q, err := deadletter.New(deadletter.Config{Connection: w.Config.Connection, Queue: topology.Queue{DeadLetter: topology.DeadLetter{Queue: w.DLQ()}}})
	must(t, err)
	w.page.Queues = append(w.page.Queues, q)
	w.get(w.get(w.at("")).link("stray")).has("assumed")
	w.get(w.at("&action=replay")).has("origin of 1 dead letter is unknown", "has no consumer")

	letter := w.get(w.get("?queue=&dlq=" + w.DLQ()).has("<title>" + w.DLQ()).link("stray")).has("not known")
	preview := w.get(letter.link("Replay…")).has("nowhere")
	preview = w.do(request(preview.filled("to", w.Queue.Name)), http.StatusOK).has("Check the new destination")
	w.get(w.submit(preview, "to", w.Queue.Name)).has("Replayed 1 dead letter.")
	w.Node.WaitDepth(t, w.Queue.Name, 1)
}

func TestOnlyTickedRowsAreTaken(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("twin", "failed"), w.parked("twin", "failed"), w.parked("b", "failed"), w.parked("c", "failed"))
	list := w.get(w.at("")).lacks(" checked")
	w.get(list.href("tick-all")).has(" checked")
	w.do(request(w.at("&ticked=1&action=delete"), nil), http.StatusBadRequest).has("No dead letter is ticked")
	refs := list.refs()
	preview := w.get(w.at("&ticked=1&action=delete&ref=" + refs[0] + "&ref=" + refs[3])).has("Delete 2 dead letters?")
	w.get(w.submit(preview)).has("Deleted 2 dead letters.", ">twin<", ">b<").lacks(">c<")
}

func TestAnotherReplicaTakesTheSameLettersOrNone(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("a", "failed"), w.parked("b", "failed"))
	first, stale := w.get(w.at("&id=a&action=delete")), w.get(w.at("&action=delete"))
	w.handler = nil
	w.put(w.parked("late", "failed"))
	w.get(w.submit(first)).has("Deleted 1 dead letter.")
	w.get(w.submit(stale)).has("Deleted 0 of 2", "changed since the preview", ">b<", ">late<")
}
