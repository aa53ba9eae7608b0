package ui_test

import (
	"net/http"
	"net/http/httptest"
	"strconv"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
	"github.com/millrace-go/millrace/topology/deadletter/ui"
)

func TestASecondViewNeedsNoTurnAtTheQueue(t *testing.T) {
	w := newWorld(t)
	w.putNumbered(2)
	list := w.get(w.at("")).has(`id="age"`)
	w.put(w.parked("late", "failed"))
	w.get(w.at("")).has("<h1>3 dead letters", ">late<")

	_, err := w.Node.Channel(t).QueueDeclare(w.DLQ()+".reader", false, false, true, false, nil)
	must(t, err)
	w.get(w.at("&id=late")).has("<h1>1 of 3")
	w.get(list.link("m1")).has("Parked by")
	w.get(list.href("refresh")).has("The queue is held by", ">late<")
}

func TestAChangeShowsOnTheOtherPagesOfASharedQueue(t *testing.T) {
	w := newWorld(t)
	w.Queue.DeadLetter.Queue = w.Queue.Name + "-errors"
	w.put(w.parked("a", "failed"))
	q, err := deadletter.New(deadletter.Config{Connection: w.Config.Connection, Queue: topology.Queue{DeadLetter: topology.DeadLetter{Queue: w.DLQ()}}})
	must(t, err)
	w.page.Queues = append(w.page.Queues, q)
	w.get("?dlq=" + w.DLQ()).has(">a<")
	w.confirm(w.get(w.at("&action=delete")))
	w.put(w.parked("b", "failed")) // so the depth gives nothing away
	w.get("?dlq=" + w.DLQ()).has(">b<").lacks(">a<")
}

// The aim is under a second for each view after the first.
func BenchmarkASecondViewOf20000Letters(b *testing.B) {
	w := &world{Rig: testrig.On(b, testbroker.Shared(b))}
	msgs := make([]amqp.Publishing, 20_000)
	for i := range msgs {
		id := strconv.Itoa(i)
		msgs[i] = w.parked(id, "charge order "+id+": dial tcp 10.0.3.7:443: i/o timeout", millrace.HeaderFailureHandler, "handler-"+strconv.Itoa(i%20))
		msgs[i].Body = []byte(`{"order":` + id + `,"items":[{"sku":"TEA-250","quantity":2}],"total":"18.40"}`)
	}
	w.Declare()
	w.Node.Publish(b, "", w.DLQ(), msgs...)
	q, err := deadletter.New(deadletter.Config{Connection: w.Config.Connection, Queue: w.Queue})
	must(b, err)
	page, err := ui.New(ui.Config{Queues: []*deadletter.Queue{q}})
	must(b, err)
	view := func(b *testing.B, query string) {
		got := httptest.NewRecorder()
		if page.ServeHTTP(got, request(w.at(query), nil)); got.Code != http.StatusOK {
			b.Fatalf("status %d: %s", got.Code, got.Body)
		}
	}
	for _, query := range []string{"&page=2", "&error=timeout", "&body=19999", "&refresh=1"} {
		b.Run(query[1:], func(b *testing.B) {
			view(b, "&refresh=1")
			for b.Loop() {
				view(b, query)
			}
		})
	}
}
