package main

import (
	"bytes"
	"regexp"
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
)

func TestMain(m *testing.M) { testbroker.Main(m) }

func TestAShortSoakAccountsForEveryMessage(t *testing.T) {
	var out bytes.Buffer
	args := []string{"-url", testbroker.Shared(t).URL(), "-for", "10s", "-every", "300", "-cut", "2s", "-queues", "1", "-workers", "8"}
	err := run(t.Context(), args, &out)
	if err != nil || !regexp.MustCompile(`sent \d+, lost 0`).Match(out.Bytes()) {
		t.Errorf("%v\n%s", err, &out)
	}
}

func TestGrowthIsCaught(t *testing.T) {
	first := usage{heap: 20 << 20, goroutines: 30}
	for later, steady := range map[usage]bool{{29 << 20, 30}: true, {31 << 20, 30}: false, {20 << 20, 40}: false} {
		if err := later.within(first); (err == nil) != steady {
			t.Errorf("%+v: %v", later, err)
		}
	}
}
