package deadletter_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func failedWith(text string) deadletter.Letter {
	return deadletter.Letter{Failure: millrace.Failure{Reason: millrace.ReasonExhausted, Error: text}}
}

func TestErrorsThatDifferOnlyInNumbersOrIDsFallTogether(t *testing.T) {
	var groups deadletter.Groups
	causes := [][]string{
		{"order 7 not found", "order 123456 not found", "order -3 not found", "order ord_8fK3 not found", "order 9b2f0c1e-77aa-4c0e-8f5d-1c2b3a4d5e6f not found", "order deadbeef not found"},
		{"customer 7 not found", "customer cus_NffrFeUfNVaHib not found", "customer a@example.com not found"},
		{"dial tcp 10.0.0.7:5432: connection refused", "dial tcp 10.0.12.9:6432: connection refused"},
		{"dial tcp 10.0.0.7:5432: i/o timeout"},
		{`GET /orders/17/items: took 1.5s at 2030-01-02T03:04:05Z`, `GET /orders/9/items: took 900ms at 2030-11-12T13:14:15.5Z`},
		{`GET /users/17/items: took 1.5s at 2030-01-02T03:04:05Z`},
		{"NullPointerException"},
		{"IllegalStateException"},
	}
	for _, texts := range causes {
		for _, text := range texts {
			if groups.Add(failedWith(text)); failedWith(text).Cause() != failedWith(texts[0]).Cause() {
				t.Errorf("%q is not with %q", text, texts[0])
			}
		}
	}
	if list := groups.List(); len(list) != len(causes) || list[0].Pattern != "order # not found" || list[0].Count != 6 {
		t.Errorf("%+v", list)
	}
}

func TestGroupsAreBounded(t *testing.T) {
	var groups deadletter.Groups
	for i := range 1500 {
		groups.Add(failedWith(strings.Map(func(digit rune) rune { return digit - '0' + 'k' }, fmt.Sprint(i))))
	}
	if list := groups.List(); len(list) != 1001 || list[1000].Cause != "" || list[1000].Count != 500 {
		t.Errorf("%d groups, the last %+v", len(list), list[len(list)-1])
	}
}

func ExampleGroups() {
	var groups deadletter.Groups
	for _, text := range []string{"order 17 has no address", "timeout after 30s", "order 4711 has no address"} {
		groups.Add(deadletter.Letter{Failure: millrace.Failure{Error: text}})
	}
	for _, g := range groups.List() {
		fmt.Println(g.Count, g.Pattern)
	}
	// Output:
	// 2 order # has no address
	// 1 timeout after #
}
