package ui_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
)

func TestTheOverviewShowsDepthsAndMissingQueues(t *testing.T) {
	w := newWorld(t)
	w.get("").has("dead-letter queue", "work queue does not exist")
	w.put(w.parked("a", "failed"), w.parked("b", "failed"))
	w.Send("waiting")
	w.get("").has("<b>2</b> dead letters", "<dt>Ready</dt><dd>1<").lacks("does not exist")
}

func TestDeadLettersAreGroupedChartedFilteredAndPaged(t *testing.T) {
	w := newWorld(t)
	var msgs []amqp.Publishing
	for _, id := range testrig.Numbers("m", 30) {
		msgs = append(msgs, w.parked(id, "order "+id+" failed"))
	}
	w.put(append(msgs, w.parked("new", "no stock", millrace.HeaderFailureCategory, "business", millrace.HeaderFailureHandler, "stock",
		millrace.HeaderFailureReason, "permanent", millrace.HeaderLastFailure, time.Now().Format(time.RFC3339)))...)

	first := w.get(w.at("")).has("31 dead letters", "2 causes", ">m24<", "1–25 of 31").lacks(">m25<")
	w.get(first.link("Next")).has(">m25<", ">new<").lacks(">m24<")
	w.get(first.link("order # failed")).has("30 of 31")
	w.get(first.find(`<a href="([^"]*)" transform[^>]*><title>30 dead letters`)).has("30 of 31")
	for _, filter := range []string{"error=STOCK", "id=new", "category=business", "reason=permanent", "handler=stock", "since=2h", "since=7d", "since=2021-01-01"} {
		w.get(w.at("&"+filter)).has("<h1>1 of 31", ">new<")
	}
	w.get(w.at("&error=none")).has("Nothing matches")
	w.get(w.at("&page=99999999999999999999")).has("past the end")
	w.do(request(w.at("&since=soon"), nil), http.StatusBadRequest).has("an age such as")
}

func TestAMessageIsShownWholeAndOnlyAsText(t *testing.T) {
	const markup, trace = `"><script>x</script>`, "4bf92f3577b34da6a3ce929d0e0e4736"
	w := newWorld(t)
	w.put(w.parked(markup, markup+"\x1b\u202e", markup, markup+"\xff", millrace.HeaderFailureStack, "main.go:12"+markup,
		millrace.HeaderFailureHandler, markup, "traceparent", "00-"+trace+"-00f067aa0ba902b7-01"))
	list := w.get(w.at(""))
	letter := w.get(list.find(`href="([^"]*ref=[^"]*)"`)).has(">"+trace+"<", "main.go:12", "‹0xFF›")
	for _, page := range []answer{list, letter, w.get(w.at("&action=replay"))} {
		page.has("&lt;script&gt;", "‹U&#43;001B›‹U&#43;202E›").lacks("<script", "\x1b", "\u202e", "style=")
	}
}

func TestABodyIsShownByItsKindAndCut(t *testing.T) {
	w := newWorld(t)
	bodies := map[string][]string{
		`{"n":12345678901234567890}`: {"JSON", "{\n  &#34;n&#34;: 12345678901234567890\n}"},
		"two\nlines":                 {"text, 9 bytes", "two\nlines"},
		"\x00\xff":                   {"binary", "00000000  00 ff"},
		"":                           {"empty"},
		strings.Repeat("€", 200_000): {"600,000 bytes", "€…", "Only the start"},
		strings.Repeat("[", 5000) + strings.Repeat("]", 5000): {"text, 10,000 bytes"},
	}
	for body, want := range bodies {
		msg := w.parked(want[0], "failed")
		msg.Body = []byte(body)
		w.put(msg)
	}
	list := w.get(w.at(""))
	for _, want := range bodies {
		if page := w.get(list.link(want[0])).has(want...); len(page.body) > 100_000 {
			t.Errorf("%s: the page has %d bytes", want[0], len(page.body))
		}
	}
}

func TestEachTroubleHasItsOwnWords(t *testing.T) {
	t.Parallel()
	t.Run("missing, then empty", func(t *testing.T) {
		w := newWorld(t)
		w.do(request("?queue=other", nil), http.StatusNotFound).has("No such queue")
		w.do(request(w.at(""), nil), http.StatusNotFound).has("queue does not exist")
		w.Declare()
		w.get(w.at("")).has("No dead letters")
		w.get(w.at("&action=replay")).has("Nothing to replay").lacks("<form")
		w.do(request(w.at("&ref=gone"), nil), http.StatusNotFound).has("not in the queue")
	})
	t.Run("foreign", func(t *testing.T) {
		w := newWorld(t)
		_, err := w.Node.Channel(t).QueueDeclare(w.DLQ(), true, false, false, false, amqp.Table{"x-queue-type": "quorum", "x-delivery-limit": 2})
		must(t, err)
		w.Node.Publish(t, "", w.DLQ(), w.parked("a", "failed"))
		for range 5 {
			w.get(w.at("&refresh=1")).has("<h1>1 dead letter<")
		}
	})
	t.Run("busy", func(t *testing.T) {
		w := newWorld(t)
		w.patience = 2 * time.Second
		w.Declare()
		_, err := w.Node.Channel(t).QueueDeclare(w.DLQ()+".reader", false, false, true, false, nil)
		must(t, err)
		w.do(request(w.at(""), nil), http.StatusServiceUnavailable).has("The queue is busy", "Try again")
	})
	t.Run("another reader", func(t *testing.T) {
		w := newWorld(t)
		w.put(w.parked("a", "failed"))
		held, err := w.Node.Channel(t).Consume(w.DLQ(), "", false, false, false, false, nil)
		must(t, err)
		testrig.Await(t, "the other reader's delivery", held)
		w.get(w.at("")).has("Another reader holds").lacks("No dead letters")
	})
	t.Run("broker down", func(t *testing.T) {
		w := newWorld(t)
		w.patience = 100 * time.Millisecond
		w.Proxy().Down()
		w.get("").has("The broker cannot be read").lacks("guest:guest")
		w.do(request(w.at(""), nil), http.StatusBadGateway).has("The broker cannot be read").lacks("guest:guest")
	})
}
