package outage_test

import (
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware/internal/outage"
)

func TestTheHazardNeitherFlapsNorStaysForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var events testrig.Events
		s := &outage.Status{Report: report.Reporter{Logger: testrig.Quiet(), OnEvent: events.Record}}
		expect := func(after time.Duration, came, went int) {
			t.Helper()
			time.Sleep(after)
			synctest.Wait()
			if a, b := len(events.Of(millrace.EventHazard)), len(events.Of(millrace.EventHazardGone)); a != came || b != went {
				t.Fatalf("it came %d times and went %d, want %d and %d", a, b, came, went)
			}
		}
		s.Worked()
		for range 10 {
			s.Failed(nil, io.EOF)
			s.Worked()
			expect(900*time.Millisecond, 1, 0)
		}
		expect(100*time.Millisecond, 1, 1)

		s.Failed(nil, io.EOF) // and no message comes after it
		expect(59*time.Second, 2, 1)
		expect(time.Second, 2, 2)

		// A pool that is too small: waits fail among successes, ever more rarely as the backlog goes.
		for _, gap := range []int{2, 2, 14, 25, 45} {
			s.Failed(nil, io.EOF)
			s.Waited(1500 * time.Millisecond)
			s.Worked()
			expect(time.Duration(gap)*time.Second, 3, 2)
		}
		expect(5*time.Second, 3, 3)
	})
}
