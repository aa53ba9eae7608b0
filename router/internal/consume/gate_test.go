package consume

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestIsolationWaitsForThoseInsideAndKeepsOthersOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g gate
		began := time.Now()
		g.enter(t.Context())
		time.AfterFunc(time.Second, g.leave)
		time.AfterFunc(time.Second, g.isolate(t.Context(), time.Minute, longQuiet, false))

		if g.enter(t.Context()); time.Since(began) != 2*time.Second {
			t.Errorf("got in after %v", time.Since(began))
		}
	})
}

func TestEveryWaitAtTheGateEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g gate
		g.enter(t.Context()) // and never leaves
		if g.isolate(t.Context(), time.Second, longQuiet, false) != nil || !g.enter(t.Context()) {
			t.Fatal("a failed isolation should leave the gate open")
		}

		end := g.isolate(t.Context(), time.Second, longQuiet, true)
		defer end()
		began := time.Now()
		short, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if g.enter(short) {
			t.Error("got in during an isolation")
		}
		if g.enter(t.Context()); time.Since(began) != longQuiet {
			t.Errorf("the isolation lasted %v", time.Since(began))
		}
	})
}
