//go:build slow

package browser_test

import (
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/chromedp/chromedp"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testcron"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
	"github.com/millrace-go/millrace/topology/deadletter/ui"
)

func TestSlowQueuesWaitsAndSchedulesAreFoundInABrowser(t *testing.T) {
	t.Parallel()
	node := testbroker.Private(t, testbroker.WithManagement())
	node.SetTag(t, "guest", "monitoring")
	w := &world{Rig: testrig.On(t, node), t: t, page: ui.Config{Logger: testrig.Quiet()}}
	w.page.Find = &deadletter.Config{
		Connection: w.Config.Connection, Management: &deadletter.Management{URL: node.ManagementURL("guest", "guest")}, Logger: testrig.Quiet(),
	}
	for _, name := range []string{"emails", "invoices", "orders"} {
		w.Queue = topology.Queue{Name: name, Retry: topology.Retry{Delays: topology.FixedDelay(10 * time.Minute)}}
		if name != "orders" {
			w.Queue.DeadLetter.Queue = "back-office.dead"
		}
		w.Declare()
	}
	ch := node.Channel(t)
	for _, name := range []string{"submit-payment", "submit-payment_error", "log.error"} {
		_, err := ch.QueueDeclare(name, true, false, false, false, amqp.Table{"x-queue-type": "classic"})
		must(t, err)
	}
	for _, name := range []string{"orders.dlq", "orders.dlq", "back-office.dead", "submit-payment_error", "log.error"} {
		node.Publish(t, "", name, amqp.Publishing{})
	}
	node.SetPolicy(t, "tidy", "^back-office", map[string]any{"message-ttl": 86_400_000})
	failed := amqp.Table{millrace.HeaderRetryCount: "2", millrace.HeaderLastFailure: time.Now().UTC().Format(time.RFC3339)}
	node.Publish(t, "", "orders.retry.10m", amqp.Publishing{MessageId: "order-48211", Headers: failed}, amqp.Publishing{MessageId: "<b>" + strings.Repeat("x", 90)})
	w.Config.Ladder = topology.Ladder{}
	must(t, w.Publisher().PublishAfter(t.Context(), 2*time.Minute, "", "orders", message.NewMessage("reminder", nil)))
	testcron.Run(w.Rig, "billing.cron", "invoices", "sweep-abandoned-carts")

	b := w.browse()
	testbroker.Eventually(t, "the doctor's findings", func() bool {
		b.do(chromedp.Navigate(b.base))
		text, err := chromedp.Run(b.ctx, chromedp.Text(chromedp.CSS("#basis")))
		must(t, err)
		return strings.Contains(text, "The doctor checked")
	})
	b.shows(".queues", "2 dead letters", "Shared by 2 work queues", "submit-payment_error", "deletes dead letters at that age")
	b.fits("found")
	b.follow(`a.depth[href*="submit-payment_error"]`)
	b.shows("main", "1 dead letter")

	b.do(chromedp.Navigate(b.base))
	b.follow(`.tabs a[href$="waiting"]`)
	b.shows("#retries", "orders.retry.10m", "all due within 10m")
	b.shows("#delays", "millrace.delay.11")
	b.fits("waiting")
	b.follow("#retries .button")
	b.shows("#messages", "order-48211", "2 attempts failed", "due at", "<b>xxx", "due by")
	b.fits("waiting-messages")

	b.follow(`.tabs a[href$="schedules"]`)
	b.follow(".pause")
	b.fits("schedule-confirm")
	b.follow("#confirm")
	b.shows("#done", "Paused invoices")
	b.fits("schedules")
	b.follow(".run")
	b.follow("#confirm")
	b.shows("#done", node.Take(t, "orders", 1)[0].MessageId)
	b.follow(".resume")
	b.follow("#confirm")
	b.shows("#done", "Resumed invoices")
}
