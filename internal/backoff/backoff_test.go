package backoff_test

import (
	"context"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/millrace-go/millrace/internal/backoff"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestExponentialDoublesUpToItsLimitWithoutOverflow(t *testing.T) {
	for _, c := range []struct {
		failures           int
		first, limit, want time.Duration
	}{
		{0, 3, 20, 3},
		{1, 3, 20, 3},
		{3, 3, 20, 12},
		{4, 3, 20, 20},
		{1, 30, 20, 20},
		{math.MaxInt, 1, math.MaxInt64, math.MaxInt64},
		{math.MaxInt, 0, 20, 0},
	} {
		if got := backoff.Exponential(c.failures, c.first, c.limit); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestJitterShortensByUpToHalf(t *testing.T) {
	seen := map[time.Duration]bool{}
	for range 1000 {
		seen[backoff.Jitter(4)] = true
	}
	if len(seen) != 3 || !seen[2] || !seen[3] || !seen[4] {
		t.Errorf("got %v", seen)
	}
	if backoff.Jitter(0) != 0 || backoff.Jitter(-time.Second) > 0 {
		t.Error("no wait became a wait")
	}
}

func TestSleepEndsWithItsTimeOrItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 90*time.Second)
		defer cancel()
		began := time.Now()
		if !backoff.Sleep(ctx, time.Minute) || time.Since(began) != time.Minute {
			t.Errorf("the first sleep ended after %v", time.Since(began))
		}
		if backoff.Sleep(ctx, time.Minute) || time.Since(began) != 90*time.Second {
			t.Errorf("the second sleep ended after %v", time.Since(began))
		}
		for range 100 {
			if backoff.Sleep(ctx, 0) {
				t.Fatal("a sleep of no length overlooked that its context had ended")
			}
		}
	})
}
