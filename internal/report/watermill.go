package report

import (
	"context"
	"errors"
	"log/slog"

	"github.com/ThreeDotsLabs/watermill"

	"github.com/millrace-go/millrace/internal/delivery"
)

// Watermill returns a logger for Watermill's router. What that calls
// information is debugging detail here, and its per-message traces are dropped.
func (r Reporter) Watermill() watermill.LoggerAdapter { return adapter{r.Log()} }

type adapter struct{ logger *slog.Logger }

func (a adapter) Error(msg string, err error, fields watermill.LogFields) {
	if errors.Is(err, delivery.ErrNoPermit) { // the message only waits
		return
	}
	args := arguments(fields)
	if err != nil {
		args = append(args, "error", clipped{err})
	}
	a.logger.Error(msg, args...)
}

func (a adapter) Info(msg string, fields watermill.LogFields) { a.Debug(msg, fields) }

func (a adapter) Debug(msg string, fields watermill.LogFields) {
	if a.logger.Enabled(context.Background(), slog.LevelDebug) {
		a.logger.Debug(msg, arguments(fields)...)
	}
}

func (a adapter) Trace(string, watermill.LogFields) {}

func (a adapter) With(fields watermill.LogFields) watermill.LoggerAdapter {
	return adapter{a.logger.With(arguments(fields)...)}
}

func arguments(fields watermill.LogFields) []any {
	args := make([]any, 0, 2*len(fields)+2)
	for key, value := range fields {
		args = append(args, key, value)
	}
	return args
}
