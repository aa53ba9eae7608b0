package ui_test

import (
	"context"
	"net/http"
	"net/url"
	"testing"

	"github.com/millrace-go/millrace"
)

func TestAGroupIsReplayedAndAMessageDeletedAfterAPreview(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("a", "order 1 failed"), w.parked("b", "no stock"), w.parked("c", "order 2 failed"), w.parked("d", "other"))
	list := w.confirm(w.get(w.get(w.at("")).link("Replay…")).has("Replay 2 dead letters?")).has("Replayed 2 dead letters.")
	if got := w.Node.Take(t, w.Queue.Name, 2); string(got[0].Body)+string(got[1].Body) != "ac" {
		t.Fatalf("replayed %s and %s", got[0].Body, got[1].Body)
	}
	preview := w.get(w.get(list.link("d")).link("Delete…")).has("Delete 1 dead letter?", "cannot be undone")
	w.confirm(preview).has("Deleted 1 dead letter.", ">b<").lacks(">d<")
	answer{t: t, body: w.log.String()}.has("action=replay queue="+w.DLQ(), "removed=2", "action=delete", "removed=1", "remote=")
}

func TestAChangeKeepsToItsPreview(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("a", "failed"), w.parked("b", "failed"))
	preview, stale := w.get(w.at("&error=failed&action=delete")), w.get(w.at("&action=delete"))
	w.put(w.parked("late", "failed"))
	w.confirm(preview).has("Deleted 2 dead letters.", ">late<")
	w.confirm(preview).has("Deleted 2 dead letters.", ">late<") // sent twice, done once

	w.put(w.parked("newer", "failed", millrace.HeaderLastFailure, "2021-01-01T00:00:00Z"))
	w.confirm(stale).has("Deleted 0 of 2 dead letters.", ">late<", ">newer<")

	// A form whose preview the page does not have is bound by its count and time.
	w.handler = nil
	w.confirm(stale).has("Deleted 1 of 2 dead letters.", ">newer<")

	for _, count := range []string{"", "0", "-1", "all"} {
		target, form := stale.form()
		w.do(request(target, url.Values{"change": {"new"}, "count": {count}, "newest": form["newest"]}), http.StatusBadRequest)
	}
	w.get(w.at("")).has(">newer<")
}

func TestAClosedTabDoesNotStopAChange(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("a", "failed"))
	closed, cancel := context.WithCancel(t.Context())
	cancel()
	w.do(request(w.get(w.at("&action=replay")).form()).WithContext(closed), http.StatusSeeOther)
	w.Node.WaitDepth(t, w.Queue.Name, 1)
}

func TestAFailedReplaySaysHowFarItGot(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("a", "failed"), w.parked("b", "failed"))
	_, err := w.Node.Channel(t).QueueDelete(w.Queue.Name, false, false, false)
	must(t, err)
	w.confirm(w.get(w.at("&action=replay"))).has("Replayed 0 of 2 dead letters.", "were not replayed", ">a<", ">b<")
	answer{t: t, body: w.log.String()}.has("level=ERROR", "removed=0")
}
