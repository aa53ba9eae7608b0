package millrace_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
)

// Each test here shows the right result for a case that plain Watermill gets wrong.

var errFlaky = errors.New("flaky")

func failOnce(attempts *testrig.Log[int]) message.NoPublishHandlerFunc {
	return func(msg *message.Message) error {
		if attempts.Add(middleware.Attempt(msg)) == 1 {
			return errFlaky
		}
		return nil
	}
}

func TestAHandlerThatAlwaysFailsIsCalledThreeTimesAndLeavesOneDeadLetter(t *testing.T) {
	rig := testrig.New(t)
	var attempts testrig.Log[int]
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		attempts.Add(middleware.Attempt(msg))
		return errFlaky
	})
	rig.Send("order")

	msg, failure := rig.DeadLetter()
	rig.Finish(r)
	if got := attempts.All(); !slices.Equal(got, []int{1, 2, 3}) {
		t.Errorf("attempts %v", got)
	}
	if string(msg.Payload) != "order" || failure.Reason != millrace.ReasonExhausted || failure.Attempts != 3 || failure.Error != "flaky" {
		t.Errorf("dead letter %q: %+v", msg.Payload, failure)
	}
	if waited := failure.Last.Sub(failure.First); waited < 2*testrig.Delay-time.Millisecond {
		t.Errorf("the two retries took only %v", waited)
	}
}

func TestAHandlerThatFailsOnceOnAQuorumQueueGetsTheMessageOnceMore(t *testing.T) {
	rig := testrig.New(t)
	var attempts testrig.Log[int]
	r := rig.Start(router.Consumer{}, failOnce(&attempts))
	rig.Send("order")

	attempts.Wait(t, 2)
	rig.Finish(r)
	if got := attempts.All(); !slices.Equal(got, []int{1, 2}) {
		t.Errorf("attempts %v", got)
	}
}

func TestAHeaderThatIsNoStringReachesTheHandler(t *testing.T) {
	rig := testrig.New(t)
	var seen testrig.Log[string]
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		seen.Add(msg.Metadata.Get("tenant") + " " + msg.Metadata.Get("urgent"))
		return nil
	})
	rig.Publish(amqp.Publishing{Headers: amqp.Table{"tenant": int32(7), "urgent": true}})

	seen.Wait(t, 1)
	rig.Finish(r)
	if got := seen.All(); !slices.Equal(got, []string{"7 true"}) {
		t.Errorf("the handler saw %q", got)
	}
}

func TestDedupDoesNotTakeARetryForADuplicate(t *testing.T) {
	rig := testrig.New(t)
	var attempts testrig.Log[int]
	r := rig.Start(router.Consumer{Dedup: &middleware.DedupConfig{}}, failOnce(&attempts))
	rig.Send("order")
	attempts.Wait(t, 2)
	rig.Send("order")

	rig.Events.Wait(t, millrace.EventDuplicate, 1)
	rig.Finish(r)
	if got := attempts.All(); !slices.Equal(got, []int{1, 2}) {
		t.Errorf("attempts %v", got)
	}
}

func TestDedupHandlesTenThousandDistinctBodiesWithoutIDs(t *testing.T) {
	rig := testrig.New(t)
	var handled testrig.Log[struct{}]
	r := rig.Start(router.Consumer{Workers: 64, Dedup: &middleware.DedupConfig{}}, func(*message.Message) error {
		handled.Add(struct{}{})
		return nil
	})
	msgs := make([]amqp.Publishing, 10_000)
	for i := range msgs {
		msgs[i].Body = fmt.Appendf(nil, `{"order_id":%d}`, i)
	}
	rig.Publish(msgs...)

	handled.Wait(t, len(msgs))
	rig.Finish(r)
	if n := len(rig.Events.Of(millrace.EventDuplicate)); n != 0 {
		t.Errorf("%d were taken for duplicates", n)
	}
}

func TestExactlyAsManyMessagesAsWorkersAreHandledAtOnce(t *testing.T) {
	const workers = 16
	rig := testrig.New(t)
	var running atomic.Int32
	var levels testrig.Log[int32]
	allBusy := make(chan struct{})
	open := sync.OnceFunc(func() { close(allBusy) })
	r := rig.Start(router.Consumer{Workers: workers, Prefetch: 100}, func(msg *message.Message) error {
		defer running.Add(-1)
		n := running.Add(1)
		if levels.Add(n); n == workers {
			open()
		}
		select {
		case <-allBusy:
		case <-msg.Context().Done():
		}
		time.Sleep(10 * time.Millisecond)
		return nil
	})
	rig.Send(testrig.Numbers("", 200)...)

	if most := slices.Max(levels.Wait(t, 200)); most != workers {
		t.Errorf("%d handlers ran at once", most)
	}
	rig.Finish(r)
}

func TestPublishingToAMissingQueueIsAnError(t *testing.T) {
	rig := testrig.New(t)
	err := rig.Publisher().Publish(rig.Queue.Name, message.NewMessage("order", nil))
	if !errors.Is(err, publisher.ErrUnroutable) {
		t.Errorf("Publish returned %v", err)
	}
}

func TestClosingDuringAHandlerLetsItFinishAndAcks(t *testing.T) {
	rig := testrig.New(t)
	proceed := make(chan struct{})
	var started testrig.Log[string]
	var results testrig.Log[error]
	r := rig.Start(router.Consumer{Workers: 2}, func(msg *message.Message) error {
		started.Add(msg.UUID)
		<-proceed
		results.Add(msg.Context().Err())
		return nil
	})
	rig.Send("first", "second", "prefetched")
	started.Wait(t, 2)
	rig.Node.WaitDepth(t, rig.Queue.Name, 0)

	closed := make(chan error, 1)
	go func() { closed <- r.Close() }()
	rig.Node.WaitDepth(t, rig.Queue.Name, 1) // the drain has begun
	close(proceed)

	testrig.Must(t, testrig.Await(t, "Close", closed))
	if left := rig.Node.Take(t, rig.Queue.Name, 1)[0]; left.MessageId != "prefetched" {
		t.Errorf("%q came again", left.MessageId)
	}
	rig.Finish(r)
	if got := results.All(); !slices.Equal(got, []error{nil, nil}) {
		t.Errorf("the handlers' contexts: %v", got)
	}
}

func TestAMessageThatTimesOutIsParked(t *testing.T) {
	rig := testrig.New(t)
	r := rig.Start(router.Consumer{Timeout: 20 * time.Millisecond}, func(msg *message.Message) error {
		<-msg.Context().Done()
		return nil
	})
	rig.Send("order")

	_, failure := rig.DeadLetter()
	rig.Finish(r)
	if failure.Attempts != 3 || failure.Category != millrace.CategoryTransient || !strings.Contains(failure.Error, "timed out") {
		t.Errorf("dead letter: %+v", failure)
	}
}

func TestADeletedQueueComesBackAndTheHandlerGetsNoPhantom(t *testing.T) {
	rig := testrig.New(t)
	var seen testrig.Log[string]
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		seen.Add(string(msg.Payload))
		return nil
	})
	_, err := rig.Node.Channel(t).QueueDelete(rig.Queue.Name, false, false, false)
	testrig.Must(t, err)
	rig.Events.Wait(t, millrace.EventRecovered, 1)
	rig.Send("after")

	seen.Wait(t, 1)
	if n := rig.Node.Consumers(t, rig.Queue.Name); n != 1 {
		t.Errorf("%d consumers", n)
	}
	rig.Finish(r)
	if got := seen.All(); !slices.Equal(got, []string{"after"}) {
		t.Errorf("the handler saw %q", got)
	}
}
