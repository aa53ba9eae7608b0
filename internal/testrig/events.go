package testrig

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
)

// Log collects values from any goroutine. Its zero value is ready.
type Log[T any] struct {
	mu     sync.Mutex
	values []T
}

// Add appends value, and returns how many there are now.
func (l *Log[T]) Add(value T) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.values = append(l.values, value)
	return len(l.values)
}

// All returns the values so far.
func (l *Log[T]) All() []T {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.values)
}

// Len is how many there are.
func (l *Log[T]) Len() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.values)
}

// Wait returns the values once there are at least n.
func (l *Log[T]) Wait(t testing.TB, n int) []T {
	t.Helper()
	testbroker.Eventually(t, fmt.Sprintf("%d values", n), func() bool { return l.Len() >= n })
	return l.All()
}

// Events collects a diagnostics stream. Its zero value is ready.
type Events struct{ log Log[millrace.Event] }

// Record is an OnEvent function.
func (e *Events) Record(event millrace.Event) { e.log.Add(event) }

// Of returns the events of one kind so far.
func (e *Events) Of(kind millrace.EventKind) []millrace.Event {
	return slices.DeleteFunc(e.log.All(), func(event millrace.Event) bool { return event.Kind != kind })
}

// Wait returns the events of one kind once there are at least n.
func (e *Events) Wait(t testing.TB, kind millrace.EventKind, n int) []millrace.Event {
	t.Helper()
	testbroker.Eventually(t, fmt.Sprintf("%d %s events", n, kind), func() bool { return len(e.Of(kind)) >= n })
	return e.Of(kind)
}

// WantNone fails the test if there has been an event of any of these kinds.
func (e *Events) WantNone(t testing.TB, kinds ...millrace.EventKind) {
	t.Helper()
	for _, kind := range kinds {
		if events := e.Of(kind); len(events) > 0 {
			t.Errorf("%d %s events, the first for message %q with error: %v", len(events), kind, events[0].MessageID, events[0].Err)
		}
	}
}

// Lines collects what a logger writes. Its zero value is ready.
type Lines struct{ log Log[string] }

func (l *Lines) Write(p []byte) (int, error) {
	l.log.Add(string(p))
	return len(p), nil
}

func (l *Lines) String() string { return strings.Join(l.log.All(), "") }
