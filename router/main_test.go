package router_test

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
)

func TestMain(m *testing.M) {
	if spec := os.Getenv(workerVariable); spec != "" {
		runWorker(spec)
	}
	testbroker.Main(m)
}

var (
	errFlaky = errors.New("flaky")
	must     = testrig.Must
)

type ids = testrig.Log[string]

// recording logs each message's id, and fails those whose id starts with "bad".
func recording(seen *ids) message.NoPublishHandlerFunc {
	return func(msg *message.Message) error {
		seen.Add(msg.UUID)
		if strings.HasPrefix(msg.UUID, "bad") {
			return errFlaky
		}
		return nil
	}
}

func waitForAll(t *testing.T, seen *ids, want []string) {
	t.Helper()
	testbroker.Eventually(t, "every message to be handled", func() bool {
		got := seen.All()
		slices.Sort(got)
		return !slices.ContainsFunc(want, func(id string) bool {
			_, found := slices.BinarySearch(got, id)
			return !found
		})
	})
}

func equal[T comparable](t *testing.T, what string, got []T, want ...T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func mentions(t *testing.T, err error, words ...string) {
	t.Helper()
	for _, word := range words {
		if err == nil || !strings.Contains(err.Error(), word) {
			t.Errorf("the error should mention %q: %v", word, err)
		}
	}
}
