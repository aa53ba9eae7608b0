package topology_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/millrace-go/millrace/topology"
)

func TestAnExistingExchangeIsPlannedWithItsBindingsArguments(t *testing.T) {
	plan, err := queue{Name: "q", Bindings: []binding{{Exchange: "ring", Key: "10", Existing: true, Arguments: map[string]any{"n": 1}}}}.Plan()
	must(t, err)
	text, err := json.Marshal(plan)
	must(t, err)
	for _, want := range []string{`{"name":"ring","kind":"","existing":true}`, `{"exchange":"ring","queue":"q","key":"10","arguments":{"n":1}}`} {
		if !strings.Contains(string(text), want) {
			t.Errorf("no %s in %s", want, text)
		}
	}
}

func TestWrongUsesOfExistingAreNamed(t *testing.T) {
	for want, bindings := range map[string][]binding{
		"set Existing for a plugin's": {{Exchange: "x", Kind: "x-random"}},
		"Bindings[0].Arguments are":   {{Exchange: "x", Kind: topology.Fanout, Arguments: map[string]any{"n": 1}}},
		`Arguments["n"]`:              {{Exchange: "x", Existing: true, Arguments: map[string]any{"n": struct{}{}}}},
		"Bindings[1].Existing":        {{Exchange: "x", Key: "a"}, {Exchange: "x", Key: "b", Existing: true}},
		"Bindings[0].Existing":        {{Exchange: "q.dlq", Existing: true}},
	} {
		wantText(t, queue{Name: "q", Bindings: bindings}.Validate(), want)
	}
}
