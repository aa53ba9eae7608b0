package deadletter_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestAFilterForgivesSpellingsAndRefusesSlips(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("1", "tenant", "acme"), w.parked("b", millrace.HeaderFailureReason, "consumer_timeout", millrace.HeaderWorkQueue, "billing"))
	first := w.letters(all)[0]
	w.expect(deadletter.Filter{
		Reasons: []millrace.Reason{"EXHAUSTED"}, IDs: []string{first.Ref[:8]}, Cause: first.Cause()[:4], Error: "order # failed", Headers: []string{"Tenant=acme"}, Body: "1",
	}, "1")
	w.expect(deadletter.Filter{Reasons: []millrace.Reason{"consumer-timeout"}, Queues: []string{"billing"}}, "b")

	w.put(w.parked(first.Ref[:8]))
	for want, f := range map[string]deadletter.Filter{
		`did you mean "permanent"`: {Reasons: []millrace.Reason{"exhausted", "permanint"}},
		"ambiguous":                {IDs: []string{first.Ref[:8]}},
		"too short":                {Cause: first.Cause()[:3]},
	} {
		if pass, err := w.queue().Delete(t.Context(), f); err == nil || !strings.Contains(err.Error(), want) || pass.Removed > 0 {
			t.Errorf("%+v, %v; want %q", pass, err, want)
		}
	}
}

func TestRefsChooseExactLetters(t *testing.T) {
	w := newWorld(t)
	w.fill(3)
	refs := []string{w.letters(all)[1].Ref}
	w.put(w.parked(refs[0]))
	for i := range 100_000 {
		refs = append(refs, fmt.Sprintf("%016x", i))
	}
	w.expect(deadletter.Filter{Refs: refs}, "1")
}
