package report_test

import (
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/ThreeDotsLabs/watermill"
	"go.uber.org/goleak"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func recorded(level slog.Level) (report.Reporter, *strings.Builder) {
	log := new(strings.Builder)
	return report.Reporter{Logger: slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: level}))}, log
}

func TestEventReachesTheLogAndTheHook(t *testing.T) {
	r, log := recorded(slog.LevelInfo)
	var got millrace.Event
	r.OnEvent = func(e millrace.Event) { got = e }
	r.Emit(millrace.Event{Kind: millrace.EventRetried, Queue: "orders", Attempt: 2, Duration: time.Second, Err: io.EOF})
	if !strings.HasSuffix(log.String(), `level=INFO msg="millrace: retried" queue=orders attempt=2 duration=1s error=EOF`+"\n") {
		t.Errorf("logged %s", log)
	}
	if got.Time.IsZero() || got.Queue != "orders" || !errors.Is(got.Err, io.EOF) {
		t.Errorf("got %+v", got)
	}

	log.Reset()
	earlier := time.Unix(5, 0)
	r.Emit(millrace.Event{Kind: millrace.EventDuplicate, Time: earlier})
	if log.Len() != 0 || !got.Time.Equal(earlier) {
		t.Errorf("logged %q, got %+v", log, got)
	}
}

func TestLevelFollowsHowBadItIs(t *testing.T) {
	for kind, level := range map[millrace.EventKind]string{
		millrace.EventDuplicate: "DEBUG", millrace.EventConnected: "INFO", millrace.EventDropped: "WARN", millrace.EventParked: "ERROR",
	} {
		r, log := recorded(slog.LevelDebug)
		if r.Emit(millrace.Event{Kind: kind}); !strings.Contains(log.String(), "level="+level) {
			t.Errorf("logged %s", log)
		}
	}
}

func TestLogLineIsBounded(t *testing.T) {
	r, log := recorded(slog.LevelInfo)
	huge := strings.Repeat("a", 1<<20)
	if r.Emit(millrace.Event{Kind: millrace.EventParked, MessageID: huge, Err: errors.New(huge)}); log.Len() > 5000 {
		t.Errorf("logged %d bytes", log.Len())
	}
}

func TestPanicsInAHookOrAnErrorAreLogged(t *testing.T) {
	r, log := recorded(slog.LevelInfo)
	r.OnEvent = func(millrace.Event) { panic("oops") }
	r.Emit(millrace.Event{Kind: millrace.EventParked, Err: (*fs.PathError)(nil)})
	if got := log.String(); !strings.Contains(got, "hook=OnEvent panic=oops") || !strings.Contains(got, "*fs.PathError") {
		t.Errorf("logged %s", got)
	}
}

func TestWatermillsChatterIsDebugDetail(t *testing.T) {
	r, log := recorded(slog.LevelInfo)
	logger := r.Watermill().With(watermill.LogFields{"a": 1})
	logger.Trace("trace", nil)
	logger.Info("info", nil)
	logger.Error("failed", io.EOF, watermill.LogFields{"b": 2})
	if got := log.String(); strings.Count(got, "\n") != 1 || !strings.Contains(got, "msg=failed a=1 b=2 error=EOF") {
		t.Errorf("logged %s", got)
	}
}

func TestClipGivesValidTextWithinAnyLimit(t *testing.T) {
	const text = "aé\xff世界\xff"
	for limit := range len(text) + 1 {
		if got := wire.Clip(text, limit); len(got) > limit || !utf8.ValidString(got) {
			t.Errorf("limit %d: got %q", limit, got)
		}
	}
	if got := wire.Clip("abcdef", 5) + wire.Clip("abcde", 5); got != "ab...abcde" {
		t.Errorf("got %q", got)
	}
}
