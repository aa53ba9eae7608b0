package main

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
)

// retold are parts of the library's warnings that the command gives in its own words.
var retold = []string{"another reader holds part", "vanished"}

// warnings prints what the library warns of, once however many passes a command makes.
type warnings struct {
	*console

	mu      sync.Mutex
	printed []string
}

func (*warnings) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }
func (w *warnings) WithAttrs([]slog.Attr) slog.Handler             { return w }
func (w *warnings) WithGroup(string) slog.Handler                  { return w }

func (w *warnings) Handle(_ context.Context, record slog.Record) error {
	const most = 100
	if slices.ContainsFunc(retold, func(part string) bool { return strings.Contains(record.Message, part) }) {
		return nil
	}
	text := record.Message
	record.Attrs(func(attr slog.Attr) bool {
		text += fmt.Sprintf("; %s: %v", attr.Key, attr.Value)
		return true
	})
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.printed) < most && !slices.Contains(w.printed, text) {
		w.printed = append(w.printed, text)
		w.notef("Warning: %s", forOperator(text))
	}
	return nil
}
