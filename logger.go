package millrace

import (
	"context"
	"log/slog"
	"strconv"

	"github.com/ThreeDotsLabs/watermill"
)

// WatermillLogger returns a logger, for any Logger field, that writes to a
// Watermill one. Warnings and errors both become Watermill's errors.
func WatermillLogger(logger watermill.LoggerAdapter) *slog.Logger {
	return slog.New(watermillHandler{logger: logger})
}

type watermillHandler struct {
	logger watermill.LoggerAdapter
	prefix string
}

func (h watermillHandler) Enabled(context.Context, slog.Level) bool { return true }

func (h watermillHandler) Handle(_ context.Context, r slog.Record) error {
	fields := watermill.LogFields{}
	var cause error
	r.Attrs(func(a slog.Attr) bool {
		if err, ok := a.Value.Any().(error); ok && cause == nil && r.Level >= slog.LevelWarn {
			cause = escapedError{err}
		} else {
			h.add(fields, a)
		}
		return true
	})
	switch {
	case r.Level >= slog.LevelWarn:
		h.logger.Error(r.Message, cause, fields)
	case r.Level >= slog.LevelInfo:
		h.logger.Info(r.Message, fields)
	default:
		h.logger.Debug(r.Message, fields)
	}
	return nil
}

func (h watermillHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	fields := watermill.LogFields{}
	for _, a := range attrs {
		h.add(fields, a)
	}
	h.logger = h.logger.With(fields)
	return h
}

func (h watermillHandler) WithGroup(name string) slog.Handler {
	h.prefix += name + "."
	return h
}

func (h watermillHandler) add(fields watermill.LogFields, a slog.Attr) {
	switch value := a.Value.Resolve(); {
	case value.Kind() == slog.KindGroup:
		if a.Key != "" {
			h.prefix += a.Key + "."
		}
		for _, member := range value.Group() {
			h.add(fields, member)
		}
	case a.Key != "":
		fields[h.prefix+a.Key] = escape(value.String())
	}
}

// escape keeps text from messages on one line: Watermill's standard logger
// prints control characters as they are.
func escape(s string) string {
	if strconv.CanBackquote(s) {
		return s
	}
	return strconv.Quote(s)
}

type escapedError struct{ error }

func (e escapedError) Error() string { return escape(e.error.Error()) }
func (e escapedError) Unwrap() error { return e.error }
