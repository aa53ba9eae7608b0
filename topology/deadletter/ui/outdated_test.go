package ui_test

import (
	"context"
	"slices"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/topology/deadletter/ui"
)

func TestAnOutdatedViewSaysSoAndDoesNotDenyNewLetters(t *testing.T) {
	w := newWorld(t)
	w.putNumbered(2)
	w.get(w.at(""))
	w.put(slices.Repeat([]amqp.Publishing{w.parked("new", "outage")}, 1000)...)
	w.get(w.at("")).has("<h1>2 dead letters", "1,000 more since this was read")
	w.get(w.at("&error=outage")).has("<h1>1,000 of 1,002").lacks("since this was read")
}

func TestAKeptSnapshotGivesWayToTheHolders(t *testing.T) {
	w := newWorld(t)
	w.putNumbered(1002)
	w.get(w.at("")).has("<h1>1,002 dead letters")
	large := w.parked("late", "outage")
	large.Body = make([]byte, 1<<20+1)
	w.put(large)
	colleague := &world{Rig: w.Rig, t: t}
	colleague.submit(colleague.get(w.at("&action=replay")), "rate", "5")
	t.Cleanup(func() { must(t, ui.Shutdown(context.Background(), colleague.handler)) })
	testbroker.Eventually(t, "the replay to be under way", func() bool {
		holder, err := w.queue().Holder(t.Context())
		return err == nil && holder != nil && holder.Removed > 5
	})
	w.get(w.at("")).has("with 2 causes", "The queue is held by")
	w.get(w.get(w.at("&error=outage")).link("late")).has("1,048,577 bytes", "The body is not shown").lacks(`id="edit"`)
}
