package testrig

import (
	"context"
	"testing"
)

// Runner is Watermill's router, or a component that has one.
type Runner interface {
	Run(context.Context) error
	Running() chan struct{}
	Close() error
}

// RunWatermill returns once r runs, and closes it when the test ends.
func RunWatermill(t testing.TB, r Runner) {
	t.Helper()
	result := make(chan error, 1)
	go func() { result <- r.Run(context.Background()) }()
	select {
	case <-r.Running():
	case err := <-result:
		t.Fatalf("Run ended at start-up: %v", err)
	}
	t.Cleanup(func() {
		Must(t, r.Close())
		Must(t, <-result)
	})
}
