package testbroker

import (
	"errors"
	"testing"
	"time"
)

// Patience is how long the helpers wait. Only a failing test waits it out, so it
// is generous enough for a machine under load.
const Patience = 60 * time.Second

// Eventually polls until done returns true, and fails the test after [Patience].
// what completes "waiting for ...".
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	poll(t, what, func() error {
		if !done() {
			return errors.New("it did not happen")
		}
		return nil
	})
}

// poll slows down as it goes, so that short waits are prompt and long ones cheap.
func poll(t testing.TB, what string, try func() error) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := try()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("waited %s for %s: %v", Patience, what, err)
		}
		time.Sleep(pause)
	}
}
