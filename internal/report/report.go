// Package report sends events to the log, the metrics and the user's hook.
package report

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/telemetry"
	"github.com/millrace-go/millrace/internal/wire"
)

// Reporter is where a component's events go. Its zero value logs to slog's default.
type Reporter struct {
	Logger    *slog.Logger
	OnEvent   func(millrace.Event)
	Telemetry *telemetry.Telemetry // may be nil
	Shard     string               // for events that name none
}

// Log returns the logger in use.
func (r Reporter) Log() *slog.Logger {
	if r.Logger == nil {
		return slog.Default()
	}
	return r.Logger
}

// Emit stamps e unless it has a time, logs it and calls the hook. The caller
// holds no lock.
func (r Reporter) Emit(e millrace.Event) {
	if e.Shard == "" {
		e.Shard = r.Shard
	}
	if e.Time.IsZero() && r.OnEvent != nil { // nothing else reads it
		e.Time = time.Now()
	}
	if logger, level := r.Log(), levelOf(e.Kind); logger.Enabled(context.Background(), level) {
		logger.LogAttrs(context.Background(), level, "millrace: "+string(e.Kind), attrs(e)...)
	}
	r.Telemetry.Count(e)
	if r.OnEvent != nil {
		r.Hook("OnEvent", func() { r.OnEvent(e) })
	}
}

// Hook runs a user's observer. A panic in it is logged and changes nothing.
func (r Reporter) Hook(name string, call func()) {
	defer func() {
		if p := recover(); p != nil {
			r.Log().Error("millrace: a hook panicked", "hook", name, "panic", fmt.Sprint(p))
		}
	}()
	call()
}

func levelOf(kind millrace.EventKind) slog.Level {
	switch kind {
	case millrace.EventDuplicate, millrace.EventProcessed, millrace.EventRenewed:
		return slog.LevelDebug
	case millrace.EventConnected, millrace.EventUnblocked, millrace.EventRecovered, millrace.EventRetried,
		millrace.EventBreakerHalfOpened, millrace.EventBreakerClosed, millrace.EventHazardGone:
		return slog.LevelInfo
	case millrace.EventParked, millrace.EventHeld, millrace.EventPanicked, millrace.EventKeyBlocked, millrace.EventOrderAtRisk:
		return slog.LevelError
	default:
		return slog.LevelWarn
	}
}

func attrs(e millrace.Event) []slog.Attr {
	var list []slog.Attr
	text := func(key, value string) {
		if value != "" {
			list = append(list, slog.String(key, wire.Clip(value, 256)))
		}
	}
	text("connection", e.Connection)
	text("shard", e.Shard)
	text("address", e.Address)
	text("queue", e.Queue)
	text("handler", e.Handler)
	text("message_id", e.MessageID)
	text("order_key", e.OrderKey)
	text("reason", string(e.Reason))
	text("category", string(e.Category))
	if e.Attempt != 0 {
		list = append(list, slog.Int("attempt", e.Attempt))
	}
	if e.Duration != 0 {
		list = append(list, slog.Duration("duration", e.Duration))
	}
	if e.Err != nil {
		list = append(list, slog.Any("error", clipped{e.Err}))
	}
	return list
}
