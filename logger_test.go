package millrace_test

import (
	"errors"
	"io"
	"log/slog"
	"maps"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill"

	"github.com/millrace-go/millrace"
)

func TestWatermillLoggerMapsLevelsAndKeepsTheError(t *testing.T) {
	capture := watermill.NewCaptureLogger()
	logger := millrace.WatermillLogger(capture)
	logger.Debug("debug")
	logger.Info("info", "error", io.EOF)
	logger.Warn("warn", "error", io.EOF, "closing", io.ErrClosedPipe)
	logger.Error("error")
	got := capture.Captured()
	debugs, infos, errs := got[watermill.DebugLogLevel], got[watermill.InfoLogLevel], got[watermill.ErrorLogLevel]
	if len(debugs) != 1 || len(infos) != 1 || len(errs) != 2 {
		t.Fatalf("got %+v", got)
	}
	if infos[0].Fields["error"] != "EOF" || !errors.Is(errs[0].Err, io.EOF) || errs[0].Fields["closing"] != io.ErrClosedPipe.Error() {
		t.Errorf("got %+v", got)
	}
}

func TestWatermillLoggerFlattensGroups(t *testing.T) {
	var out strings.Builder
	logger := millrace.WatermillLogger(watermill.NewStdLoggerWithOut(&out, false, false))
	logger.With("a", 1).WithGroup("g").Info("hello", slog.Group("h", "b", 2), slog.Attr{})
	fields := map[string]bool{}
	_, tail, _ := strings.Cut(out.String(), `msg="hello"`)
	for _, field := range strings.Fields(tail) {
		fields[field] = true
	}
	if !maps.Equal(fields, map[string]bool{"a=1": true, "g.h.b=2": true}) {
		t.Errorf("got %s", &out)
	}
}

func TestTextFromAMessageCannotForgeALogLine(t *testing.T) {
	var out strings.Builder
	logger := millrace.WatermillLogger(watermill.NewStdLoggerWithOut(&out, false, false))
	logger.Error("parked", "message_id", "a\nb", "error", errors.New("c\n\x1b[2Jd"))
	if got := out.String(); strings.Count(got, "\n") != 1 || strings.Contains(got, "\x1b") {
		t.Errorf("got %q", got)
	}
}
