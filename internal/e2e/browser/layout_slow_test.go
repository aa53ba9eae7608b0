//go:build slow

package browser_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
)

// With MILLRACE_SCREENSHOTS set to a folder, it also saves a picture of each page.
func TestSlowEachPageFitsItsWindowInLightAndDark(t *testing.T) {
	w := newWorld(t)
	w.Queue.Name = "orders"
	w.Declare()
	w.Node.Publish(t, "", w.DLQ(), incident(w.Queue.Name)...)
	for _, name := range []string{"invoices", "emails"} {
		other := &world{Rig: testrig.On(t, w.Node), t: t}
		if other.Queue.Name = name; name == "invoices" {
			other.Declare()
		}
		w.page.Queues = append(w.page.Queues, other.queue())
	}
	b := w.browse()
	at := "?queue=" + w.Queue.Name
	b.do(chromedp.Navigate(b.base + at + "&error=panic"))
	letter, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](`document.querySelector(".letters a").search`))
	must(t, err)
	for name, query := range map[string]string{
		"overview": "", "waiting": "?view=waiting", "schedules": "?view=schedules",
		"queue": at, "delete": at + "&action=delete&since=3h", "replay": at + "&action=replay", "letter": letter,
		"edit": letter + "&action=edit", "refused": at + "&since=soon&body=tea", "filtered": at + "&error=panic&tick=all",
		"empty": "?queue=invoices", "missing": "?queue=emails",
	} {
		b.do(chromedp.Navigate(b.base + query))
		b.fits(name)
	}

	b.do(chromedp.Navigate(b.base + at + "&action=replay&error=gateway"))
	b.follow("#try")
	b.fits("trial")
	b.follow("#rest")
	b.fill("rate", "5")
	b.follow("#confirm")
	b.await(meter + `.querySelector("progress").value > 0`)
	b.fits("progress")
	b.do(chromedp.Navigate(b.base + at + "&refresh=1"))
	b.shows("main", "The queue is held by")
	b.fits("held")
}

func TestSlowADeletionAcrossWorkQueuesTakesMoreThanAClick(t *testing.T) {
	w := newWorld(t)
	w.Declare()
	for _, queue := range []string{w.Queue.Name, "billing", "billing"} {
		w.Node.Publish(t, "", w.DLQ(), amqp.Publishing{Headers: amqp.Table{
			millrace.HeaderWorkQueue: queue, millrace.HeaderFailureReason: "exhausted", millrace.HeaderFailureError: "no stock",
			millrace.HeaderLastFailure: time.Now().UTC().Format(time.RFC3339),
		}})
	}
	b := w.browse()
	at := b.base + "?all=1&queue=" + w.Queue.Name
	b.do(chromedp.Navigate(at))
	b.fits("shared")
	b.do(chromedp.Navigate(at + "&action=replay&to=nowhere"))
	b.fits("stuck")
	b.do(chromedp.Navigate(at + "&action=delete"))
	b.fits("several")
	b.expect(`!document.querySelector("form").checkValidity()`)
	b.do(chromedp.Click(chromedp.CSS(".consent")))
	b.follow("#confirm")
	b.shows("#done", "Deleted 3 dead letters.")
}

// tooSmall lists the controls that a finger could miss. The bars of the chart are
// left out: the filter's fields do the same.
const tooSmall = `[...document.querySelectorAll("a:not(svg a), button, select, summary, textarea, input:not([type=hidden])")]
	.filter(e => e.checkVisibility())
	.filter(e => (r => r.height < 43.5 || r.width < 43.5)((e.type == "checkbox" ? e.parentNode : e).getBoundingClientRect()))
	.map(e => e.outerHTML.slice(0, 120)).slice(0, 5).join("\n")`

// spills lists what is cut off at the side, which a card hides and so does not make the page scroll.
const spills = `[document.documentElement, ...document.querySelectorAll(".card, .notice")]
	.filter(e => e.scrollWidth > e.clientWidth + 1).map(e => e.outerHTML.slice(0, 120)).join("\n")`

func (b browser) fits(name string) {
	b.t.Helper()
	none := func(what, expression string) {
		if found, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](expression)); err != nil || found != "" {
			b.t.Errorf("%s: %s (error: %v):\n%s", name, what, err, found)
		}
	}
	for scheme, background := range map[string]string{"light": "rgb(245, 246, 248)", "dark": "rgb(15, 19, 26)"} {
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
		})
		must(b.t, err)
		b.expect(fmt.Sprintf("getComputedStyle(document.body).backgroundColor == %q", background))
		for _, width := range []int64{1200, 360} {
			b.do(chromedp.EmulateViewport(width, 1018))
			if none(fmt.Sprint("too wide for ", width), spills); width == 360 {
				none("too small to touch", tooSmall)
			}
			if folder := os.Getenv("MILLRACE_SCREENSHOTS"); folder != "" {
				png, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
				must(b.t, err)
				must(b.t, os.WriteFile(filepath.Join(folder, fmt.Sprintf("%s-%s-%d.png", name, scheme, width)), png, 0o600))
			}
		}
	}
}

// incident is a few hours of dead letters, with an outage among them.
func incident(queue string) (msgs []amqp.Publishing) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, c := range []struct {
		count                            int
		minutesAgo, spread               float64
		reason, category, handler, cause string
	}{
		{812, 85, 17, "exhausted", "external", "charge-card", "charge order N: payment gateway: service unavailable"},
		{264, 60, 24, "exhausted", "transient", "reserve-stock", "reserve stock for order N: context deadline exceeded"},
		{131, 170, 90, "permanent", "business", "charge-card", "order N: the card has expired"},
		{58, 230, 25, "malformed", "data", "reserve-stock", `order N: missing property "currency"`},
		{19, 20, 8, "exhausted", "unknown", "ship-order", "panic: runtime error: invalid memory address or nil pointer dereference"},
	} {
		for range c.count {
			order := fmt.Sprint(48000 + random.IntN(9000))
			age := c.minutesAgo + c.spread*(random.Float64()+random.Float64()+random.Float64()-1.5)*1.2
			msg := amqp.Publishing{MessageId: fmt.Sprintf("%08x-%04x-4%03x", random.Uint32(), random.IntN(1<<16), random.IntN(1<<12))}
			msg.Headers = amqp.Table{
				millrace.HeaderWorkQueue: queue, millrace.HeaderFailureError: strings.Replace(c.cause, "N", order, 1),
				millrace.HeaderFailureReason: c.reason, millrace.HeaderFailureCategory: c.category, millrace.HeaderFailureHandler: c.handler,
				millrace.HeaderLastFailure:     time.Now().Add(-time.Duration(age * float64(time.Minute))).UTC().Format(time.RFC3339),
				millrace.HeaderFailureAttempts: "1", millrace.HeaderFailureHost: "orders-7d9f", millrace.HeaderOriginalExchange: "shop",
				millrace.HeaderOriginalRoutingKey: "order.created", "traceparent": "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01",
			}
			if c.reason == "exhausted" {
				msg.Headers[millrace.HeaderFailureAttempts] = "4"
			}
			if c.handler == "ship-order" {
				msg.Headers[millrace.HeaderFailureStack] = "goroutine 81 [running]:\nmain.shipOrder(0xc000312000)\n\t/src/shop/ship.go:42 +0x1d"
			}
			msg.Body = []byte(`{"order_id":` + order + `,"items":[{"sku":"TEA-250","quantity":2}],"total":"18.40","address":null}`)
			msgs = append(msgs, msg)
		}
	}
	failed := func(msg amqp.Publishing) string { return msg.Headers[millrace.HeaderLastFailure].(string) }
	slices.SortFunc(msgs, func(a, b amqp.Publishing) int { return strings.Compare(failed(a), failed(b)) })
	return msgs
}
