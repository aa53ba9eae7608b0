package link_test

import (
	"log/slog"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/testbroker"
)

func TestHookMayCloseTheLink(t *testing.T) {
	t.Parallel()
	opened, closed := make(chan *link.Link, 1), make(chan struct{})
	opened <- link.Open(to(testbroker.Shared(t).URL()), "test", report.Reporter{
		Logger: slog.New(slog.DiscardHandler),
		OnEvent: func(millrace.Event) {
			(<-opened).Close()
			close(closed)
		},
	})
	within(t, 10*time.Second, "Close", func() { <-closed })
}

func TestStuckHookDoesNotStopReconnecting(t *testing.T) {
	t.Parallel()
	l := link.Open(to(testbroker.Shared(t).URL()), "test", report.Reporter{
		Logger:  slog.New(slog.DiscardHandler),
		OnEvent: func(millrace.Event) { <-t.Context().Done() },
	})
	t.Cleanup(l.Close)
	old, err := l.Conn(patient(t))
	must(t, err)
	old.Close()
	if conn, err := l.Conn(patient(t)); err != nil || conn == old {
		t.Errorf("no new connection: %v", err)
	}
}
