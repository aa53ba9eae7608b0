package router_test

import (
	"regexp"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/health"
	"github.com/millrace-go/millrace/topology"
)

func TestAnOldReplicaLeavesJobsOfANewTypeToANewOne(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Retry.Attempts = 1000
	var done ids
	mail := router.JobType{Type: "mail", Handler: recording(&done)}
	start := func(types ...router.JobType) *router.Router {
		r := rig.Router()
		must(t, r.HandleJobs(router.Consumer{
			Queue: rig.Queue, RetryIf: func(error, int) bool { return false }, // which is about the handler's errors
		}, types...))
		rig.Run(r)
		return r
	}
	old := start(mail)
	watched := monitor(t, old, health.Config{})
	start(mail, router.JobType{Type: "fax", Handler: mail.Handler, Attempts: 1})
	sent := testrig.Numbers("", 100)
	for _, id := range sent {
		must(t, publisher.Enqueue(t.Context(), old.Publisher(), rig.Queue.Name, publisher.Job[int]{Type: "fax", ID: id}))
	}
	waitForAll(t, &done, sent)
	mentions(t, rig.Events.Wait(t, millrace.EventRetried, 1)[0].Err, `job type "fax"`)
	rig.Events.WantNone(t, millrace.EventParked)
	if report := watched.Report(); report.Status != health.Healthy {
		t.Errorf("the old replica: %+v", report.Reasons)
	}
}

func TestAJobWithMoreAttemptsThanItsQueueWaitsBetweenThem(t *testing.T) {
	t.Parallel()
	const short, long = 100 * time.Millisecond, 300 * time.Millisecond
	for name, c := range map[string]struct {
		attempts  int
		forbidden bool // the delay queues
		want      [3]time.Duration
	}{
		"no retry queue":                 {1, false, [...]time.Duration{short, long, long}},
		"one retry queue":                {2, false, [...]time.Duration{short, long, long}},
		"no retry queue or delay queues": {1, true, [...]time.Duration{short, long, long}},
		"no delay queues":                {2, true, [...]time.Duration{short, short, short}},
	} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			rig.Queue.Retry = topology.Retry{Attempts: c.attempts, Delays: []time.Duration{short, long}}
			if c.forbidden {
				own := "^(amq\\.default|" + regexp.QuoteMeta(rig.Queue.Name) + "(\\..*)?)$"
				useAccount(rig, testbroker.Permissions{Configure: own, Write: own, Read: own})
			}
			var began testrig.Log[time.Time]
			r := rig.Router()
			must(t, r.HandleJobs(router.Consumer{Queue: rig.Queue}, router.JobType{Type: "mail", Handler: func(*message.Message) error {
				began.Add(time.Now())
				return errFlaky
			}}))
			rig.Run(r)
			must(t, publisher.Enqueue(t.Context(), r.Publisher(), rig.Queue.Name, publisher.Job[int]{Type: "mail", Attempts: 4}))
			if _, failure := rig.DeadLetter(); failure.Attempts != 4 {
				t.Fatalf("%+v", failure)
			}
			for i, times := 0, began.All(); i < 3; i++ {
				if gap := times[i+1].Sub(times[i]); gap < c.want[i] {
					t.Errorf("attempt %d came %v after the one before, want %v", i+2, gap, c.want[i])
				}
			}
		})
	}
}
