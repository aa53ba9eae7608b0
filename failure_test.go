package millrace_test

import (
	"testing"
	"time"

	"github.com/millrace-go/millrace"
)

func TestFailureOfReadsEveryHeader(t *testing.T) {
	got, ok := millrace.FailureOf(messageWith("id", map[string]string{
		"x-failure-reason": "exhausted", "x-failure-category": "external", "x-failure-error": "e", "x-failure-stack": "s",
		"x-failure-attempts": "4", "x-first-failure": "2023-11-14T22:13:20Z", "x-last-failure": "2023-11-14T22:13:21.5Z",
		"x-work-queue": "orders", "x-original-exchange": "shop", "x-original-routing-key": "k",
		"x-failure-handler": "h", "x-failure-host": "host", "x-failure-worker": "1/2", "x-failure-version": "v1",
	}))
	want := millrace.Failure{
		Reason: millrace.ReasonExhausted, Category: millrace.CategoryExternal, Error: "e", Stack: "s", Attempts: 4,
		First: time.Unix(1700000000, 0).UTC(), Last: time.Unix(1700000001, 5e8).UTC(),
		Queue: "orders", Exchange: "shop", RoutingKey: "k", Handler: "h", Host: "host", Worker: "1/2", Version: "v1",
	}
	if !ok || got != want {
		t.Errorf("got %+v", got)
	}
}

func TestFailureOfIgnoresGarbageAndMessagesThatWereNotParked(t *testing.T) {
	msg := messageWith("id", map[string]string{millrace.HeaderFailureAttempts: "-9", millrace.HeaderFirstFailure: "yesterday"})
	if got, ok := millrace.FailureOf(msg); ok {
		t.Errorf("got %+v", got)
	}
	msg.Metadata.Set(millrace.HeaderFailureReason, "crash")
	if got, ok := millrace.FailureOf(msg); !ok || got != (millrace.Failure{Reason: millrace.ReasonCrash}) {
		t.Errorf("got %+v", got)
	}
}
