package examples_test

import (
	"regexp"
	"strconv"
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
)

func ratesHold(t *testing.T, bin programs, node *testbroker.Node) {
	out := bin.run(t, 0, node.URL(), "rates")
	inOrder(t, out, "for each tenant", "bolt-1", "acme-8", "shared by 3 replicas") // the bursts run side by side, in any order
	match := regexp.MustCompile(`60 calls in ([\d.]+) s`).FindStringSubmatch(out)
	if match == nil {
		t.Fatalf("no total in:\n%s", out)
	}
	// Three limits of their own would allow them in 0.5 s.
	if took, _ := strconv.ParseFloat(match[1], 64); took < 59.0/40-0.25 {
		t.Errorf("the replicas went over the limit:\n%s", out)
	}
}
