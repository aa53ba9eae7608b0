package router_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func sendAt(rig *testrig.Rig, p topology.Priority, n int) {
	level := *rig
	level.Queue = rig.Queue.Level(p)
	level.Send(testrig.Numbers(p.String(), n)...)
}

func TestACriticalJobPassesABacklogOfTenThousandLowOnes(t *testing.T) {
	const workers = 4
	rig := testrig.New(t)
	rig.Queue.Priorities = true
	rig.Declare()
	sendAt(rig, topology.Low, 10_000)
	var seen ids
	step := make(chan struct{})
	r := rig.Start(router.Consumer{Workers: workers}, func(msg *message.Message) error {
		seen.Add(msg.UUID)
		<-step
		return nil
	})
	seen.Wait(t, workers)
	must(t, publisher.Enqueue(t.Context(), r.Publisher(), rig.Queue.Name, publisher.Job[int]{Type: "page", ID: "critical", Priority: topology.Critical}))

	for !slices.Contains(seen.All(), "critical") && seen.Len() < 200 {
		step <- struct{}{}
		time.Sleep(10 * time.Millisecond)
	}
	if n := seen.Len(); n >= 200 {
		t.Errorf("%d low ones went first", n)
	}
	close(step)
	must(t, r.Close())
}

func TestLevelsShareOnePoolStrictlyOrByWeight(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		weights router.Weights
		want    [4]int // of the first 40 of 4 x 40
	}{
		"strict":   {router.Weights{}, [4]int{40, 0, 0, 0}},
		"weighted": {router.Weights{Critical: 4, High: 3, Normal: 2, Low: 1}, [4]int{16, 12, 8, 4}},
	} {
		t.Run(name, func(t *testing.T) {
			rig := testrig.New(t)
			rig.Queue.Priorities = true
			var seen ids
			var running testrig.Log[struct{}]
			filled := make(chan struct{})
			r := rig.Start(router.Consumer{Workers: 1, Prefetch: 100, Weights: c.weights}, func(msg *message.Message) error {
				if calls := running.Add(struct{}{}); calls != seen.Len()+1 {
					t.Error("two handlers ran at once")
				}
				<-filled
				seen.Add(msg.UUID)
				return nil
			})
			sendAt(rig, topology.Critical, 1)
			running.Wait(t, 1)
			levels := []topology.Priority{topology.Critical, topology.High, topology.Normal, topology.Low}
			for _, p := range levels {
				sendAt(rig, p, 40)
				rig.Node.WaitDepth(t, rig.Queue.Level(p).Name, 0)
			}
			time.Sleep(500 * time.Millisecond) // nothing shows that a delivery has reached the backlog
			close(filled)

			first := strings.Join(seen.Wait(t, 161)[1:41], " ")
			counts := c.want
			for i, p := range levels {
				if got := strings.Count(first, p.String()); got < counts[i]-min(counts[i], 1) || got > counts[i]+min(counts[i], 1) {
					t.Errorf("%v had %d turns, want %d: %s", p, got, counts[i], first)
				}
			}
			rig.Finish(r)
		})
	}
}

func TestARetryKeepsItsLevelAndAllLevelsShareOneDeadLetterQueue(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Priorities = true
	rig.Queue.Bindings = []topology.Binding{{Exchange: rig.Queue.Name, Key: "urgent", Priority: topology.High}, {Exchange: rig.Queue.Name, Key: "usual"}}
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		if middleware.Attempt(msg) == 2 {
			return millrace.RetryAfter(errFlaky, 120*time.Millisecond)
		}
		return errFlaky
	})
	for key, level := range map[string]string{"urgent": rig.Queue.Name + ".high", "usual": rig.Queue.Name} {
		rig.Node.Publish(t, rig.Queue.Name, key, amqp.Publishing{})
		if _, failure := rig.DeadLetter(); failure.Queue != level || failure.Attempts != 3 || failure.RoutingKey != key || failure.Exchange != rig.Queue.Name {
			t.Errorf("%s: %+v", key, failure)
		}
	}
	rig.Finish(r)
}

func TestJobsGetTheLimitsOfTheirTypeOrTheirOwn(t *testing.T) {
	rig := testrig.New(t)
	var deadlines testrig.Log[string]
	handler := router.Typed(func(msg *message.Message, body string) error {
		if deadline, _ := msg.Context().Deadline(); middleware.Attempt(msg) == 1 {
			deadlines.Add(body + " " + time.Until(deadline).Round(time.Minute).String())
		}
		return errFlaky
	})
	r := rig.Router()
	must(t, r.HandleJobs(router.Consumer{Queue: rig.Queue, Timeout: time.Minute},
		router.JobType{Type: "mail", Handler: handler},
		router.JobType{Type: "video", Handler: handler, Timeout: 10 * time.Minute, Attempts: 5}))
	rig.Run(r)
	for _, job := range []publisher.Job[string]{
		{ID: "3 exhausted", Type: "mail", Body: "mail"},
		{ID: "5 exhausted", Type: "video", Body: "video", Delay: 100 * time.Millisecond, ContentType: "application/msgpack"},
		{ID: "7 exhausted", Type: "video", Body: "own", Timeout: 2 * time.Minute, Attempts: 7},
		{ID: "3 exhausted", Type: "mail", Body: "cleared", Metadata: message.Metadata{millrace.HeaderJobAttempts: "9"}},
		{ID: "3 unmatched", Type: "fax"},
		{ID: "3 unmatched", Type: "fax", Attempts: 1},
		{ID: "4 unmatched", Type: "fax", Attempts: 4},
	} {
		must(t, publisher.Enqueue(t.Context(), r.Publisher(), rig.Queue.Name, job))
		if msg, failure := rig.DeadLetter(); fmt.Sprint(failure.Attempts, " ", failure.Reason) != msg.UUID {
			t.Errorf("want %s: %+v", msg.UUID, failure)
		}
	}
	rig.Finish(r)
	equal(t, "deadlines", deadlines.All(), "mail 1m0s", "video 10m0s", "own 2m0s", "cleared 1m0s")
}

func TestWrongJobsAreRefusedWithTheFieldsName(t *testing.T) {
	rig := testrig.New(t)
	r, handle, c := rig.Router(), recording(new(ids)), router.Consumer{Queue: rig.Queue}
	mentions(t, r.HandleJobs(c), "JobType")
	mentions(t, r.HandleJobs(c, router.JobType{Type: "a"}), "Handler")
	mentions(t, r.HandleJobs(c, router.JobType{Type: "a", Handler: handle}, router.JobType{Type: "a", Handler: handle}), "Type")
	mentions(t, r.HandleJobs(c, router.JobType{Type: "a", Handler: handle, Timeout: 5}), "Timeout")
	mentions(t, r.Handle(router.Consumer{Queue: rig.Queue, Jitter: -1}, handle), "Jitter")
	c.Weights.Low = 1
	mentions(t, r.Handle(c, handle), "Priorities")
	c.Queue.Priorities = true
	mentions(t, r.Handle(c, handle), "Weights")
	c.Weights, c.Queue.SingleActiveConsumer = router.Weights{}, true
	mentions(t, r.Handle(c, handle), "SingleActiveConsumer")

	for want, job := range map[string]publisher.Job[int]{
		"Type": {}, "Priority": {Type: "a", Priority: 7}, "Timeout": {Type: "a", Timeout: 5}, "Attempts": {Type: "a", Attempts: -1},
		rig.Queue.Name + ".high": {Type: "a", Priority: topology.High},
	} {
		mentions(t, publisher.Enqueue(t.Context(), r.Publisher(), rig.Queue.Name, job), want)
	}
}
