//go:build slow

package browser_test

import (
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology/deadletter"
	"github.com/millrace-go/millrace/topology/deadletter/ui"
)

func TestMain(m *testing.M) { testbroker.Main(m) }

var must = testrig.Must

// world is one queue and its page. Change its fields before browsing.
type world struct {
	*testrig.Rig
	t    *testing.T
	page ui.Config
}

func newWorld(t *testing.T) *world {
	return &world{Rig: testrig.New(t), t: t, page: ui.Config{Logger: testrig.Quiet()}}
}

func (w *world) queue() *deadletter.Queue {
	q, err := deadletter.New(deadletter.Config{Connection: w.Config.Connection, Queue: w.Queue, Patience: testbroker.Patience, Logger: testrig.Quiet()})
	must(w.t, err)
	return q
}
