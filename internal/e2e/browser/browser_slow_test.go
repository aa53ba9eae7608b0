//go:build slow

package browser_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/chromedp/chromedp"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/internal/testtool"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology/deadletter"
	"github.com/millrace-go/millrace/topology/deadletter/ui"
)

type browser struct {
	t    *testing.T
	ctx  context.Context
	base string
}

// browse serves the world's page under a prefix, and starts Chromium.
func (w *world) browse() browser {
	w.page.Queues = append([]*deadletter.Queue{w.queue()}, w.page.Queues...)
	page, err := ui.New(w.page)
	must(w.t, err)
	server := httptest.NewServer(http.StripPrefix("/ops/dlq", page))
	w.t.Cleanup(server.Close)
	w.t.Cleanup(func() { must(w.t, ui.Shutdown(context.Background(), page)) })

	chromium, err := testtool.Chromium.Find(w.t.Context())
	must(w.t, err)
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(chromium.Path),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // Chromium has none for root
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.Flag("hide-scrollbars", true),
	)
	ctx, cancel := context.WithTimeout(context.Background(), 3*testbroker.Patience)
	w.t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	w.t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	w.t.Cleanup(cancel)
	return browser{w.t, ctx, server.URL + "/ops/dlq/"}
}

func (b browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, steps...))
}

// follow clicks, and waits for the page that this loads.
func (b browser) follow(selector chromedp.CSS) {
	b.t.Helper()
	_, err := chromedp.RunResponse(b.ctx, chromedp.Click(selector))
	must(b.t, err)
}

func (b browser) shows(selector chromedp.CSS, wants ...string) {
	b.t.Helper()
	text, err := chromedp.Run(b.ctx, chromedp.Text(selector))
	must(b.t, err)
	for _, want := range wants {
		if !strings.Contains(text, want) {
			b.t.Fatalf("%q is missing from %s:\n%.8000s", want, selector, text)
		}
	}
}

func (b browser) expect(expression string) {
	b.t.Helper()
	if ok, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool](expression)); err != nil || !ok {
		b.t.Errorf("%s is false (error: %v)", expression, err)
	}
}

func TestSlowAFailureIsFoundAndReplayedInABrowser(t *testing.T) {
	const (
		payload = `{"note":"</pre><script>document.title='ran'</script>"}`
		failure = `<img src=x onerror="document.title='ran'"> is refused`
		inert   = `!document.querySelector("script, main img") && document.title != "ran"`
	)
	w := newWorld(t)
	w.page.Token = "open-sesame"
	var fixed atomic.Bool
	handled := make(chan string, 1)
	rt := w.Start(router.Consumer{}, func(msg *message.Message) error {
		if !fixed.Load() {
			return errors.New(failure)
		}
		handled <- string(msg.Payload)
		return nil
	})
	w.Publish(amqp.Publishing{MessageId: "order-1", Body: []byte(payload)})
	w.Node.WaitDepth(t, w.DLQ(), 1)

	b := w.browse()
	console := chromedp.Console(b.ctx)
	b.do(chromedp.Navigate(b.base), chromedp.SendKeys(chromedp.CSS("[name=token]"), w.page.Token))
	b.follow("button")
	b.shows(".depth", "1 dead letter")
	b.expect(`getComputedStyle(document.body).margin == "0px" && !location.href.includes("sesame") && document.cookie == ""`)

	b.follow(".depth")
	b.do(chromedp.SendKeys(chromedp.CSS("[name=error]"), "<img"))
	b.follow(".filter button")
	b.shows("#causes", "<img src=", "is refused", "exhausted")
	b.expect(inert)

	b.follow(".letters a")
	b.shows("#error", failure)
	b.shows("#body", `"note": "</pre><script>`)
	b.shows(".facts", "3 attempts")
	b.expect(inert)

	fixed.Store(true)
	b.follow(".title .primary")
	b.shows("h1", "Replay 1 dead letter?")
	b.expect(inert)
	b.follow("#confirm")
	b.shows("main", "Replayed 1 dead letter.", "No dead letters")
	if got := testrig.Await(t, "the replay", handled); got != payload {
		t.Errorf("the handler got %s", got)
	}
	w.Finish(rt)

	b.expect(`console.log("end") || true`)
	for m, err := range console {
		if must(t, err); m.Text == "end" {
			break
		}
		if m.Type != "debug" && !strings.Contains(m.Text, "401") { // the sign-in form's status
			t.Errorf("the browser complained: %s", m.Text)
		}
	}
}
