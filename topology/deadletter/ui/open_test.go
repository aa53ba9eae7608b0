package ui_test

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
	"github.com/millrace-go/millrace/topology/deadletter/ui"
)

// findBy gives the page no names, and an API that lists the dead-letter queue and these
// work queues, which lead to it. While the result is set, the API fails, slowly.
func (w *world) findBy(works ...string) *atomic.Bool {
	type object = map[string]any
	queues := []object{{"name": w.DLQ(), "type": "quorum"}}
	for _, work := range works {
		queues = append(queues, object{"name": work, "type": "classic", "arguments": object{"x-dead-letter-exchange": "", "x-dead-letter-routing-key": w.DLQ()}})
	}
	var isDown atomic.Bool
	api := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		var answer any = []object{}
		switch {
		case isDown.Load():
			time.Sleep(300 * time.Millisecond) // what is slow to list is kept
			rw.WriteHeader(http.StatusServiceUnavailable)
		case r.URL.Path == "/api/overview":
			answer = object{"rabbitmq_version": "4.2.5"}
		case strings.HasPrefix(r.URL.Path, "/api/queues") && r.URL.Query().Has("page"):
			answer = object{"items": queues, "page_count": 1, "total_count": len(queues), "filtered_count": len(queues)}
		case r.URL.Query().Has("page"):
			answer = object{"items": answer, "page_count": 1}
		}
		_ = json.NewEncoder(rw).Encode(answer) // the page has left
	}))
	w.t.Cleanup(api.Close)
	page, err := ui.New(ui.Config{Logger: testrig.Quiet(), Find: &deadletter.Config{
		Connection: w.Config.Connection, Management: &deadletter.Management{URL: api.URL}, Logger: testrig.Quiet(), Patience: w.patience,
	}})
	must(w.t, err)
	w.t.Cleanup(func() { must(w.t, ui.Shutdown(w.t.Context(), page)) })
	w.handler = page
	return &isDown
}

// putOfTwo parks two letters of the work queue, one from a priority level, and five of another.
func (w *world) putOfTwo() (other string) {
	other = w.Queue.Name + "-b"
	w.put(w.parked("a0", "failed"), w.parked("a1", "failed", millrace.HeaderWorkQueue, w.Queue.Name+".high"))
	for _, id := range testrig.Numbers("b", 5) {
		w.Node.Publish(w.t, "", w.DLQ(), w.parked(id, "failed", millrace.HeaderWorkQueue, other))
	}
	return other
}

// The counts are those of the dlq commands for the same QUEUE and --dlq.
func TestNamesChooseAlikeHoweverThePageWasStarted(t *testing.T) {
	w := newWorld(t)
	a, b := w.Queue.Name, w.putOfTwo()
	named := func(layout topology.Queue) func() {
		return func() {
			q, err := deadletter.New(deadletter.Config{Connection: w.Config.Connection, Queue: layout})
			must(t, err)
			w.handler, err = ui.New(ui.Config{Queues: []*deadletter.Queue{q}, Logger: testrig.Quiet()})
			must(t, err)
		}
	}
	for _, start := range []func(){func() { w.findBy(a, b) }, named(w.Queue), named(topology.Queue{DeadLetter: topology.DeadLetter{Queue: w.DLQ()}})} {
		start()
		for query, want := range map[string][2]string{
			"?queue=&dlq=" + w.DLQ():          {"2", "7"},
			"?queue=" + a:                     {"2", "7"},
			"?queue=" + a + "&dlq=" + w.DLQ(): {"2", "2"},
			"?queue=" + b + "&dlq=" + w.DLQ(): {"5", "5"},
		} {
			w.get(query+"&action=delete").has("Delete "+want[0]+" dead letters?", "leaves alone").lacks(`id="several"`)
			w.get(query + "&action=replay").has("Replay " + want[1] + " dead letters?")
		}
		w.do(request("?queue="+a+"&dlq="+a, nil), http.StatusNotFound)
	}
	w.confirm(w.get("?queue=&dlq=" + w.DLQ() + "&action=delete")).has("Deleted 2 dead letters.")
	w.Node.WaitDepth(t, w.DLQ(), 5)
}

func TestADeletionAcrossWorkQueuesNeedsConsentAndOffersEach(t *testing.T) {
	w := newWorld(t)
	b := w.putOfTwo()
	only := func(preview answer, work string) answer {
		return w.get(preview.find(`href="([^"]*)" aria-label="Delete only those of ` + work + `"`))
	}
	refs := w.get(w.at("")).refs()
	ticked := w.get(w.at("&action=delete&ticked=1&ref=" + refs[0] + "&ref=" + refs[6])).has("These belong to 2 work queues")
	only(ticked, w.Queue.Name).has("Delete 1 dead letter?").lacks("already left")

	preview := w.get(w.at("&all=1&action=delete")).has("Delete 7 dead letters?", "These belong to 2 work queues")
	only(preview, w.Queue.Name).has("Delete 2 dead letters?")
	only(preview, b).has("Delete 5 dead letters?")
	w.do(request(preview.filled()), http.StatusBadRequest).has("Nothing was deleted")
	w.handler = nil // a replica that did not show the preview
	w.get(w.submit(preview)).has("Deleted 0 of 7", "several work queues")
	w.get(w.submit(w.get(w.at("&all=1&action=delete")), "several", "1")).has("Deleted 7 dead letters.")
}

func TestAFoundQueueOfNobodyIsNarrowedToTheQueueThatFailed(t *testing.T) {
	w := newWorld(t)
	w.Queue.DeadLetter.Queue = w.Queue.Name + ".dead"
	b := w.putOfTwo()
	w.findBy()
	own := w.get(w.get("?queue=&dlq="+w.DLQ()).link(b+" · 5")).has("<h1>5 of 7", ">b0<").lacks(">a0<")
	w.confirm(w.get(own.link("Delete all…"))).has("Deleted 5 dead letters.")
	w.get("?queue=&dlq=" + w.DLQ()).has("<h1>2 dead letters")
}

func TestFoundQueuesStayThroughAnOutageWhichIsThenForgotten(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("a", "failed"))
	proxy := w.Node.Proxy(t)
	w.Config.Connection, w.patience = millrace.Connection{URLs: []string{proxy.URL()}}, 2*time.Second
	isDown, card := w.findBy(w.Queue.Name), ">"+w.Queue.Name+"</a>"
	w.get("").has(card)
	isDown.Store(true)
	w.get("").has(card, "<b>1</b> dead letter", "Queues may be missing")
	isDown.Store(false)
	w.get("").has(card).lacks("Queues may be missing")
	proxy.Down()
	w.get("").has(card, "The broker cannot be read")
}
