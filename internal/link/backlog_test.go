package link

import (
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/report"
)

func TestSlowHookLosesTheOldestEventsAndGetsTheLatest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var got []int
		e := startEvents(report.Reporter{Logger: slog.New(slog.DiscardHandler), OnEvent: func(event millrace.Event) {
			time.Sleep(time.Millisecond)
			got = append(got, event.Attempt)
		}})
		for i := range 1000 {
			e.add(millrace.Event{Attempt: i})
		}
		e.end()
		e.wait()
		if len(got) < eventBacklog || len(got) > eventBacklog+1 || got[len(got)-1] != 999 {
			t.Errorf("got %v", got)
		}
	})
}
