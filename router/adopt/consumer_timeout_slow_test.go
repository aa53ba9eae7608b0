//go:build slow

package adopt_test

import (
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
)

func TestSlowAJobThatOutlastsTheConsumerTimeoutIsParkedWithTheCause(t *testing.T) {
	t.Parallel()
	const limit, mostRuns = 4 * time.Second, 3 // the first run may only reveal the limit
	s := serviceOn(t, testbroker.Private(t, testbroker.WithConsumerTimeout(limit)), "jobs")
	s.config.Configure = nil
	var running atomic.Int32
	var atOnce testrig.Log[int32] // at the start of each call
	s.start(func(msg *message.Message) error {
		atOnce.Add(running.Add(1))
		defer running.Add(-1)
		if msg.UUID == "long" {
			time.Sleep(limit * 3 / 2)
		}
		return nil
	})
	s.send("long", "short")

	testbroker.Eventually(t, "the next job", func() bool { return slices.Contains(s.calls.All(), "short") || s.calls.Len() > mostRuns })
	if runs, most := slices.Index(s.calls.All(), "short"), slices.Max(atOnce.All()); runs < 2 || runs > mostRuns || most > 1 {
		t.Fatalf("calls: %v, %d at once", s.calls.All(), most)
	}
	msg, failure := s.deadLetter()
	equal(t, "dead letter", msg.UUID, "long")
	equal(t, "reason", failure.Reason, millrace.ReasonConsumerTimeout)
}
