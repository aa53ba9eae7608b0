package outbox_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/outbox"
	"github.com/millrace-go/millrace/router/health"
)

func TestHealthShowsAMessageThatIsNotSentUntilARelaySendsItCompressed(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	monitor, err := health.New(nil, health.Config{
		Outboxes: []health.Outbox{w.Outbox}, OutboxAge: health.Threshold[time.Duration]{Warning: time.Millisecond, Critical: time.Millisecond},
	})
	must(t, err)
	must(t, w.store(t.Context(), w.Queue.Name, message.NewMessage("1", []byte(strings.Repeat("x", 2000)))))
	w.background(w.Watch)
	testbroker.Eventually(t, "the age to be critical", func() bool {
		return slices.ContainsFunc(monitor.Report().Reasons, func(f health.Finding) bool { return f.Check == health.CheckOutboxAge && f.Level == health.Critical })
	})

	pub, err := publisher.New(publisher.Config{Connection: w.Config.Connection, Logger: testrig.Quiet(), Compression: publisher.Compression{Encoding: "zstd"}})
	must(t, err)
	t.Cleanup(func() { must(t, pub.Close()) })
	w.relay(pub)
	if d := w.Node.Take(t, w.Queue.Name, 1)[0]; d.ContentEncoding != "zstd" || len(d.Body) > 100 {
		t.Errorf("%d bytes as %q", len(d.Body), d.ContentEncoding)
	}
	testbroker.Eventually(t, "health", func() bool { return monitor.Report().Status == health.Healthy })
}
