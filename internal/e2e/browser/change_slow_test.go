//go:build slow

package browser_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/chromedp/chromedp"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology/deadletter"
)

const meter = `document.querySelector("iframe").contentDocument`

func parked(queue, id string) amqp.Publishing {
	return amqp.Publishing{MessageId: id, Body: []byte("body of " + id), Headers: amqp.Table{
		millrace.HeaderWorkQueue: queue, millrace.HeaderFailureReason: "exhausted", millrace.HeaderFailureError: "no stock",
		millrace.HeaderLastFailure: "2020-01-02T00:00:00Z",
	}}
}

func (w *world) park(msgs ...amqp.Publishing) {
	w.Declare()
	w.Node.Publish(w.t, "", w.DLQ(), msgs...)
}

func (w *world) parkNumbered(n int) {
	var msgs []amqp.Publishing
	for _, id := range testrig.Numbers("m", n) {
		msgs = append(msgs, parked(w.Queue.Name, id))
	}
	w.park(msgs...)
}

// open starts Chromium at the world's queue.
func (w *world) open() browser {
	b := w.browse()
	b.do(chromedp.Navigate(b.base + "?queue=" + w.Queue.Name))
	return b
}

func (b browser) fill(name, text string) {
	b.t.Helper()
	field := fmt.Sprintf("[name=%s]", name)
	b.expect(fmt.Sprintf(`(document.querySelector(%q).value = "") == ""`, field))
	b.do(chromedp.SendKeys(chromedp.CSS(field), text))
}

func (b browser) await(expression string) {
	b.t.Helper()
	testbroker.Eventually(b.t, expression, func() bool {
		ok, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool](expression))
		return err == nil && ok // it fails while a page is loading
	})
}

func TestSlowASharedQueueIsSearchedAndOnlyItsOwnAreDeleted(t *testing.T) {
	w := newWorld(t)
	w.Queue.DeadLetter.Queue = w.Queue.Name + "-shared"
	zipped := parked(w.Queue.Name, "zipped")
	zipped.ContentEncoding, zipped.Body, zipped.Headers["tenant"] = "gzip", testrig.Compress("gzip", `{"sku":"TEA-250"}`), "acme"
	w.park(parked("billing", "theirs"), zipped, parked(w.Queue.Name, "plain"))
	b := w.open()
	b.shows("#left-out", "1 dead letter")

	b.fill("since", "soon")
	b.fill("body", "tea-250")
	b.follow(".filter button")
	b.shows("#refusal", "soon")
	b.expect(`document.querySelector("[name=body]").value == "tea-250"`)
	b.fill("since", "2020-01-02")
	b.fill("header", "tenant=acme")
	b.follow(".filter button")
	b.shows("h1", "1 of 3")
	b.follow(".letters a")
	b.shows("#body", `"sku": "TEA-250"`)

	b.follow("header a:not(.brand)")
	b.follow(".title .danger")
	b.follow("#confirm")
	b.shows("main", "Deleted 2 dead letters.", "None of them failed in")
	b.follow("#left-out a")
	b.shows(".letters", "theirs", "billing")
}

func TestSlowTickedRowsAreReplayedElsewhereOrDeleted(t *testing.T) {
	w := newWorld(t)
	w.parkNumbered(4)
	other := w.Queue.Name + "-other"
	_, err := w.Node.Channel(t).QueueDeclare(other, true, false, false, false, nil)
	must(t, err)
	b := w.open()
	b.do(chromedp.EmulateViewport(360, 740), chromedp.Click(chromedp.CSS("tr:nth-child(1) .tick label")), chromedp.Click(chromedp.CSS("tr:nth-child(3) .tick label")))
	b.follow("#replay-ticked")
	b.shows("#targets", w.Queue.Name+" has no consumer")
	b.fill("to", other)
	b.follow("#confirm")
	b.shows("#targets", other+" has no consumer")
	b.follow("#confirm")
	b.shows("#done", "Replayed 2 dead letters.", other)
	if got := w.Node.Take(t, other, 2); got[0].MessageId+got[1].MessageId != "m0m2" {
		t.Errorf("replayed %s and %s", got[0].MessageId, got[1].MessageId)
	}

	b.follow("#delete-ticked")
	b.shows("h1", "No dead letter is ticked")
	b.follow(".state .button")
	b.follow("#tick-all")
	b.follow("#delete-ticked")
	b.follow("#confirm")
	b.shows("main", "Deleted 2 dead letters.", "No dead letters")
}

func TestSlowTenAreTriedAndAReplayStopsWhenTheyReturn(t *testing.T) {
	w := newWorld(t)
	w.parkNumbered(70)
	w.Start(router.Consumer{}, func(msg *message.Message) error {
		if msg.UUID == "m3" || len(msg.UUID) > len("m9") {
			return millrace.Permanent(errors.New("still no stock"))
		}
		return nil
	})
	b := w.open()
	b.follow(".title .primary")
	b.follow("#try")
	w.Node.WaitDepth(t, w.DLQ(), 61)
	b.follow("#again")
	b.shows("#done", "Replayed 10 dead letters.", "1 of the 10 came back", "m3", "still no stock")

	b.follow("#rest")
	b.shows("h1", "Replay 60 dead letters?")
	b.fill("rate", "1")
	b.fill("returns", "1")
	b.follow("#confirm")
	// A replay that has ended already leads straight to its result.
	b.await(`!!(document.querySelector("#done") || ` + meter + `.querySelector("#result"))`)
	b.expect(`(document.querySelector("iframe") && ` + meter + `.querySelector("#result").click(), true)`)
	b.await(`!!document.querySelector("#done")`)
	b.shows("#done", " of 60 dead letters", "keep coming back")
}

func TestSlowAReloadOfTheProgressCannotSwallowAClickOnStop(t *testing.T) {
	w := newWorld(t)
	w.parkNumbered(3)
	b := w.open()
	b.follow(".title .primary")
	b.fill("rate", "0.001")
	b.follow("#confirm")
	b.await(meter + `.querySelector("progress").value == 1`)

	// The visitor leaves, and another finds the replay.
	b.do(chromedp.Navigate("about:blank"), chromedp.Navigate(b.base+"?refresh=1&queue="+w.Queue.Name))
	b.shows(".running", "Replaying 3 dead letters", "1 so far")
	b.shows("h1", "2 dead letters")
	b.follow(".running a")

	at, err := chromedp.Run(b.ctx, chromedp.Evaluate[[]float64](`(r => [r.x + r.width/2, r.y + r.height/2])(document.querySelector("#stop").getBoundingClientRect())`))
	must(t, err)
	b.do(chromedp.MouseEvent(chromedp.MousePressed, at[0], at[1], chromedp.ButtonLeft, chromedp.ClickCount(1)))
	b.expect(`!!(window.pressedDuring = ` + meter + `)`)
	b.await(meter + ` != window.pressedDuring`)
	b.do(chromedp.MouseEvent(chromedp.MouseReleased, at[0], at[1], chromedp.ButtonLeft, chromedp.ClickCount(1)))
	b.await(`!!(document.querySelector("#done") || ` + meter + `.querySelector("#result"))`)
	w.Node.WaitDepth(t, w.DLQ(), 2)
	w.Node.WaitDepth(t, w.Queue.Name, 1)
}

func TestSlowAnEditedBodyArrivesAsItWasTyped(t *testing.T) {
	const body = "\n{\n  \"note\": \"</textarea>é\"\n"
	w := newWorld(t)
	msg := parked(w.Queue.Name, "a")
	msg.ContentEncoding, msg.Body = "gzip", testrig.Compress("gzip", body+"}")
	w.park(msg)
	b := w.open()
	b.follow(".letters a")
	b.follow("#edit")
	typeAtEnd := func(keys string) {
		b.expect(`(t => (t.focus(), t.selectionStart = t.value.length) > 0)(document.querySelector("textarea"))`)
		b.do(chromedp.SendKeys(chromedp.CSS("textarea"), keys))
	}
	typeAtEnd("\b,\"n\":1")
	b.follow("#confirm")
	b.shows("#refusal", "JSON")
	typeAtEnd("}")
	b.follow("#confirm")
	b.shows("main", "Replayed 1 dead letter.", "new body", "No dead letters")

	replayed, _ := millrace.Marshaler{}.Unmarshal(w.Node.Take(t, w.Queue.Name, 1)[0])
	if got, err := millrace.Body(replayed); err != nil || string(got) != body+`,"n":1}` {
		t.Errorf("replayed %q (error: %v)", got, err)
	}
}

func TestSlowADeadLetterThatVanishesIsReportedOnEveryView(t *testing.T) {
	w := newWorld(t)
	w.parkNumbered(1)
	// The account cannot see this limit, or write the copies that would avoid it.
	user := testbroker.Name(t)
	w.Node.AddUser(t, user, "secret")
	w.Node.SetPermissions(t, user, "/", testbroker.Permissions{Configure: ".*", Read: ".*", Write: "^$"})
	w.Node.SetPolicy(t, user, "^"+w.DLQ()+"$", map[string]any{"delivery-limit": 2})
	w.Config.Connection.URLs = []string{w.Node.URLFor(user, "secret", "/")}
	b := w.browse()
	for range 6 {
		b.do(chromedp.Navigate(b.base + "?refresh=1&queue=" + w.Queue.Name))
		b.expect(`!document.body.innerText.includes("No dead letters")`)
	}
	b.shows("#loss", "vanished")
}

func TestSlowAViewShowsItsAgeAndWhoHoldsTheQueue(t *testing.T) {
	w := newWorld(t)
	w.park(amqp.Publishing{MessageId: "stray"})
	b := w.open()
	b.shows("#age", "read", "ago")
	w.park(amqp.Publishing{MessageId: "spring", Headers: amqp.Table{"x-exception-message": "refused", "x-original-exchange": "", "x-original-routingKey": w.Queue.Name}})
	b.follow("#refresh")
	b.follow("tr:nth-child(2) a")
	b.shows("#source", "Spring AMQP")
	b.follow("header a:not(.brand)")
	b.follow("tr:nth-child(1) a")
	b.shows("#origin", "assumed")
	b.follow(".title .primary")
	b.shows("#targets", "is unknown", w.Queue.Name)

	holding, ended := make(chan struct{}, 2), make(chan error, 1)
	ctx, release := context.WithCancel(deadletter.WithReader(t.Context(), "ann@desk"))
	defer func() {
		release()
		_ = testrig.Await(t, "the other reader's end", ended) // it was cancelled
	}()
	q := w.queue()
	go func() {
		_, err := q.Each(ctx, deadletter.Filter{}, func(deadletter.Letter) error { holding <- struct{}{}; <-ctx.Done(); return nil })
		ended <- err
	}()
	testrig.Await(t, "the other reader", holding)
	b.follow("header a:not(.brand)")
	b.follow("#refresh")
	b.shows("#holder", "ann@desk")
	b.shows(".letters", "stray", "spring")
}
