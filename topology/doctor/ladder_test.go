package doctor_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology"
)

// halfDeclaredLadder stops after each of a ladder's queues, as a vhost's max-queues can.
func halfDeclaredLadder(t *testing.T, w *world) {
	plan, err := topology.Ladder{}.Plan(topology.DelayUnit)
	must(t, err)
	must(t, topology.Plan{Exchanges: plan.Exchanges}.DeclareOn(w.conn.Channel))
	for _, q := range plan.Queues {
		must(t, topology.Plan{Queues: []topology.PlannedQueue{q}}.DeclareOn(w.conn.Channel))
		for _, names := range [][]string{nil, {"orders"}, {q.Name}} {
			w.byName(names...)
			if report := w.check(); strings.Contains(show(report), "millrace.delay.nowhere") {
				t.Fatalf("up to %s, by the names %q: %s", q.Name, names, show(report))
			}
		}
		if q.Name != "millrace.delay.drop" {
			continue
		}
		w.byName()
		w.wantClean()
		w.policy("copies", `{"message-ttl":1000}`)
		if h := w.wantOne(millrace.HazardPolicy, "deletes the copies early"); h.Queue != "millrace.delay" {
			t.Errorf("got %+v", h)
		}
	}
	if w.byName("orders"); !slices.Contains(w.check().Brokers[0].Queues, "millrace.delay.0") {
		t.Error("the first level was not examined")
	}
}
