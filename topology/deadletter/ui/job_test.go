package ui_test

import (
	"context"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology/deadletter/ui"
)

func TestAPacedReplayIsSeenByOthersAndCanBeStopped(t *testing.T) {
	w := newWorld(t)
	w.putNumbered(3)
	job := w.startSlowReplay()
	page := w.get(job).has("0.001 a second")
	if page.header.Get("Refresh") != "" || strings.Contains(page.body, "http-equiv") {
		t.Error("the page with the Stop button reloads")
	}
	if frame := w.get(page.find(`<iframe[^>]* src="([^"]*)"`)).lacks("<form"); frame.header.Get("Refresh") == "" {
		t.Error("the progress does not reload")
	}
	w.get(w.at("&refresh=1")).has("Replaying 3 dead letters", "Watch or stop", ">m1<", ">m2<").lacks(">m0<")
	w.get("").has("Replaying 3 dead letters")

	w.get(w.do(request(page.find(`method="post" action="([^"]*)"`), nil), http.StatusSeeOther).header.Get("Location")).has(`id="stop"`) // a GET stops nothing
	w.submit(page)
	w.log.Wait(t, 3)
	done := w.get(strings.Replace(job, "job=", "done=", 1)).has("Replayed 1 of 3", "stopped from the page").lacks("met an error", ">m0<")
	answer{t: t, body: w.log.String()}.has("rate=0.001", "a visitor stopped", "removed=1")
	if frame := w.get(job + "&frame=1").has("See the result"); frame.header.Get("Refresh") != "" {
		t.Error("the progress reloads after the end")
	}
	w.get(w.submit(w.get(done.href("rest")).has("Replay 2 dead letters?", `value="0.001"`))).has("Replayed 2 dead letters.")
	w.Node.WaitDepth(t, w.Queue.Name, 3)
}

func TestALargeDeletionShowsItsProgressAndCanBeStopped(t *testing.T) {
	w := newWorld(t)
	w.putNumbered(1001)
	preview := w.get(w.at("&action=delete"))
	_, err := w.Node.Channel(t).QueueDeclare(w.DLQ()+".reader", false, false, true, false, nil)
	must(t, err)
	job := w.submit(preview, "watch", "1")
	w.submit(w.get(job).has("Deletion of 1,001 dead letters"))
	w.log.Wait(t, 3)
	w.get(job + "&frame=1").has("Stopped. Deleted 0 of 1,001")
	w.Node.WaitDepth(t, w.DLQ(), 1001)
}

func TestShutdownStopsAPacedReplayAndWaitsForIt(t *testing.T) {
	w := newWorld(t)
	w.putNumbered(3)
	later := w.get(w.at("&action=delete"))
	w.startSlowReplay()
	must(t, ui.Shutdown(t.Context(), w.handler))
	answer{t: t, body: w.log.String()}.has("was stopped", "removed=1", "shut down")
	w.do(request(later.form()), http.StatusServiceUnavailable).has("shutting down")
	w.Node.WaitDepth(t, w.DLQ(), 2)
}

func TestShutdownSaysThatItCutAChangeShort(t *testing.T) {
	w := newWorld(t)
	w.putNumbered(1)
	target, form := w.get(w.at("&action=delete")).form()
	_, err := w.Node.Channel(t).QueueDeclare(w.DLQ()+".reader", false, false, true, false, nil)
	must(t, err)
	answered := make(chan answer, 1)
	go func() { answered <- w.do(request(target, form), http.StatusSeeOther) }()
	w.log.Wait(t, 1)
	over, cancel := context.WithCancel(t.Context())
	cancel()
	if err := ui.Shutdown(over, w.handler); err == nil || !strings.Contains(err.Error(), "stopped before its end") {
		t.Errorf("Shutdown returned %v", err)
	}
	testrig.Await(t, "the answer", answered)
}

func TestTenAreTriedFirstAndTheRestLeaveOutThoseThatCameBack(t *testing.T) {
	w := newWorld(t)
	w.putNumbered(13)
	trial := w.submit(w.get(w.at("&action=replay")).has("Try 10 first"), "trial", "1")
	w.Node.WaitDepth(t, w.Queue.Name, 10)
	w.get(trial).has("Replayed 10 dead letters.", "None has come back", "still have 10 messages")

	w.Start(router.Consumer{}, func(msg *message.Message) error {
		if msg.UUID == "m2" || msg.UUID == "m7" {
			return millrace.Permanent(context.DeadlineExceeded)
		}
		return nil
	})
	w.put(w.parked("unrelated", "failed", millrace.HeaderReplayCount, "1"))
	w.Node.WaitDepth(t, w.DLQ(), 6)
	result := w.get(trial).has("2 of the 10 came back", "the other 3")
	w.get(w.submit(w.get(result.href("rest")).has("Replay 3 dead letters?"))).has("Replayed 3 dead letters.", ">m2<", ">m7<", ">unrelated<").lacks(">m12<")
}

func TestATriedLetterIsKnownAgainThoughItsFrameworkDropsOurHeaders(t *testing.T) {
	w := newWorld(t)
	failed := func(id, queue, at string) amqp.Publishing {
		return amqp.Publishing{MessageId: id, Headers: amqp.Table{
			"NServiceBus.FailedQ": queue, "NServiceBus.ExceptionInfo.Message": "refused", "NServiceBus.TimeOfFailure": at + " 10:00:00:000000 Z",
		}}
	}
	var msgs []amqp.Publishing
	for _, id := range append(testrig.Numbers("m", 10), "m0") { // the last is a duplicate, which is not tried
		msgs = append(msgs, failed(id, w.Queue.Name, "2020-01-01"))
	}
	w.put(msgs...)
	trial := w.submit(w.get(w.at("&action=replay")), "trial", "1")
	w.put(failed("m1", "Billing", "2020-02-02"), failed("m2", w.Queue.Name, "2020-02-02"))
	w.get(trial).has("1 of the 10 came back")
}

func TestWrongOptionsAreRefusedAndKept(t *testing.T) {
	w := newWorld(t)
	w.putNumbered(2)
	preview := w.get(w.at("&action=replay"))
	for _, field := range [][]string{{"rate", "fast"}, {"rate", "0"}, {"rate", "-1"}, {"rate", "NaN"}, {"rate", "Inf"}, {"rate", "1,000"}, {"returns", "0"}, {"returns", "1.5"}} {
		w.do(request(preview.filled(field...)), http.StatusBadRequest).has("Nothing was replayed", `name="`+field[0]+`" value="`+field[1]+`"`)
	}
	w.do(request(preview.filled("to", "no-such-queue")), http.StatusOK).has("no-such-queue does not exist")
	w.do(request(preview.filled("to", w.DLQ())), http.StatusOK).has("the dead-letter queue itself")
	w.do(request(w.at("&action=stop&job=unknown"), url.Values{}), http.StatusNotFound)
	w.get(w.at("&refresh=1")).has("<h1>2 dead letters")
}
