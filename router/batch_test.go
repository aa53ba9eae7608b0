package router_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func TestABatchLeavesWhenItIsFullAndTheRestAtAShutdown(t *testing.T) {
	b, sent := newBatchRig(t), testrig.Numbers("m", 25)
	b.start(router.Consumer{}, router.Batch{Size: 10, Wait: longWait}, b.store)
	b.Send(sent...)
	b.joined.Wait(t, 25)
	b.stored.Wait(t, 20)
	equal(t, "sizes", b.sizes(), 10, 10)

	must(t, promptly(t, b.rt.Close))
	b.finish(sent)
}

func TestABatchLeavesWhenItsBodiesAreLargeEnough(t *testing.T) {
	b := newBatchRig(t)
	b.start(router.Consumer{}, router.Batch{MaxBytes: 10, Wait: longWait}, b.store)
	b.Send("aaaaa", "bbbbb")
	b.stored.Wait(t, 2)
	b.Send("over the limit by itself")
	b.stored.Wait(t, 3)
	b.Send("cccccc", "dddddd") // the second would be too much
	b.stored.Wait(t, 4)
	b.Send("eeee")
	b.stored.Wait(t, 6)
	equal(t, "sizes", b.sizes(), 2, 1, 1, 2)
	b.Finish(b.rt)
}

func TestABatchLeavesWhenItsWaitIsOverWhichIsOutsideTheTimeout(t *testing.T) {
	b := newBatchRig(t)
	b.backlog("a", "b", "c")
	b.start(router.Consumer{Timeout: 500 * time.Millisecond}, router.Batch{Wait: 700 * time.Millisecond}, b.store)
	b.finish([]string{"a", "b", "c"})
	equal(t, "sizes", b.sizes(), 3)
	b.Events.WantNone(t, millrace.EventRetried)
}

func TestABatchLeavesAtAPause(t *testing.T) {
	b := newBatchRig(t)
	b.start(router.Consumer{}, router.Batch{Size: 3, Wait: longWait}, b.store)
	b.Send("a", "b")
	b.joined.Wait(t, 2)
	b.rt.Pause()
	b.stored.Wait(t, 2)
	b.rt.Resume()
	b.Send("c", "d", "e")
	b.finish([]string{"a", "b", "c", "d", "e"})
}

func TestAForcedShutdownGivesBatchesBackWithTheirAttempts(t *testing.T) {
	b, sent := newBatchRig(t), testrig.Numbers("m", 7)
	b.Queue.Retry.Attempts = 1
	b.start(router.Consumer{}, router.Batch{Size: 3, Wait: longWait}, func(ctx context.Context, msgs []*message.Message) error {
		<-ctx.Done()
		<-msgs[0].Context().Done()
		return router.BatchErrors{0: ctx.Err()}
	})
	b.Send(sent...)
	b.calls.Wait(t, 2)
	b.joined.Wait(t, 6)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	err := promptly(t, func() error { return b.rt.Shutdown(ended) })
	if drain, ok := errtype.As[*millrace.DrainError](err); !ok || drain.Unfinished[b.Queue.Name] != 6 {
		t.Errorf("the error is %v", err)
	}

	b.rt = nil
	b.start(router.Consumer{}, router.Batch{Wait: shortWait}, b.store)
	b.finish(sent)
	b.Events.WantNone(t, millrace.EventRetried)
}

func TestByDefaultTwoBatchesOfAHundredRunAndTwoMoreArePrefetched(t *testing.T) {
	b, sent, gate := newBatchRig(t), testrig.Numbers("m", 500), testrig.NewGate(t)
	b.backlog(sent...)
	b.start(router.Consumer{}, router.Batch{Wait: longWait}, func(ctx context.Context, msgs []*message.Message) error {
		return errors.Join(gate.Handle(msgs[0]), b.store(ctx, msgs))
	})
	gate.Started.Wait(t, 2)
	b.Node.WaitDepth(t, b.Queue.Name, 100)
	if status := b.rt.Status().Consumers[0]; status.Workers != 200 || status.Timeout != middleware.DefaultTimeout || b.calls.Len() != 2 {
		t.Errorf("%d batches run: %+v", b.calls.Len(), status)
	}
	gate.Open()
	b.finish(sent)
	equal(t, "sizes", b.sizes(), 100, 100, 100, 100, 100)
}

func TestHandleBatchRefusesWhatCannotWork(t *testing.T) {
	r, kit := onKit()
	defer kit.Close()
	defer r.Close()
	handle := func(context.Context, []*message.Message) error { return nil }
	inPlace := topology.Queue{Retry: topology.Retry{Attempts: 5, Layout: topology.RetryInPlace}}
	for want, c := range map[string]struct {
		consumer router.Consumer
		batch    router.Batch
	}{
		"Batch.Size is -1":    {batch: router.Batch{Size: -1}},
		"Batch.Size is 70000": {batch: router.Batch{Size: 70_000}},
		"Batch.MaxBytes":      {batch: router.Batch{MaxBytes: -1}},
		"Batch.Wait is 50ns":  {batch: router.Batch{Wait: 50}},
		"Batch.Wait is -1s":   {batch: router.Batch{Wait: -time.Second}},
		"Batch.Wait is 1h":    {batch: router.Batch{Wait: time.Hour}},
		"Workers is 8":        {consumer: router.Consumer{Workers: 8}},
		"Prefetch is 99":      {consumer: router.Consumer{Prefetch: 99}},
		"Timeout is 20m":      {consumer: router.Consumer{Timeout: 20 * time.Minute}},
		"Timeout is -2s":      {consumer: router.Consumer{Timeout: -2 * time.Second}},
		"AckManual":           {consumer: router.Consumer{Ack: router.AckManual}},
		"AckAtMostOnce":       {consumer: router.Consumer{Ack: router.AckAtMostOnce}},
		"RetryInPlace":        {router.Consumer{Queue: inPlace}, router.Batch{Wait: 7 * time.Minute}},
	} {
		c.consumer.Queue.Name = "rows"
		mentions(t, r.HandleBatch(c.consumer, c.batch, handle), `"rows"`, want)
	}
	rows := router.Consumer{Queue: topology.Queue{Name: "rows"}}
	mentions(t, r.HandleBatch(rows, router.Batch{}, nil), "nil")
	mentions(t, r.HandleBatch(rows, router.Batch{}, router.TypedBatch[int](nil)), "nil")
	must(t, r.HandleBatch(rows, router.Batch{}, handle))
}

func TestEachMessageOfABatchHasItsOwnOutcome(t *testing.T) {
	b := newBatchRig(t)
	b.backlog("good", "flaky", "hopeless", "permanent", "discarded", "snoozed", "nacked")
	var snoozed, attempts ids
	b.start(router.Consumer{}, router.Batch{Size: 7, Wait: shortWait}, func(_ context.Context, msgs []*message.Message) error {
		failed := router.BatchErrors{}
		for i, msg := range msgs {
			switch first := middleware.Attempt(msg) == 1; {
			case msg.UUID == "hopeless", msg.UUID == "flaky" && first:
				failed[i] = errors.New("error of " + msg.UUID)
			case msg.UUID == "permanent":
				failed[i] = millrace.Permanent(errFlaky)
			case msg.UUID == "discarded":
				failed[i] = millrace.Discard(errFlaky)
			case msg.UUID == "snoozed" && snoozed.Add("") == 1:
				failed[i] = millrace.Snooze(testrig.Delay)
			case msg.UUID == "nacked" && first:
				msg.Nack()
			default:
				attempts.Add(msg.UUID + strings.Repeat("+", middleware.Attempt(msg)-1))
				b.stored.Add(msg.UUID)
			}
			clear(msg.Payload) // no retry may see this
		}
		return failed
	})
	b.Node.WaitDepth(t, b.DLQ(), 2)
	b.stored.Wait(t, 4)
	for _, want := range []struct {
		id, cause string
		attempts  int
	}{{"permanent", "flaky", 1}, {"hopeless", "error of hopeless", 3}} {
		if msg, failure := b.DeadLetter(); string(msg.Payload) != want.id || failure.Error != want.cause || failure.Attempts != want.attempts {
			t.Errorf("%q was parked with %+v, want %+v", msg.Payload, failure, want)
		}
	}
	b.Finish(b.rt)
	equal(t, "successes", slices.Sorted(slices.Values(attempts.All())), "flaky+", "good", "nacked+", "snoozed")
	if dropped := b.Events.Of(millrace.EventDropped); len(dropped) != 1 || dropped[0].MessageID != "discarded" {
		t.Errorf("dropped: %v", dropped)
	}
}

func TestADuplicateWaitsForTheMemberThatItRepeats(t *testing.T) {
	b, gate := newBatchRig(t), testrig.NewGate(t)
	b.Queue.Retry.Attempts = 1
	b.backlog("a", "a", "b")
	b.start(router.Consumer{Dedup: &middleware.DedupConfig{}, Workers: 6}, router.Batch{Size: 2, Wait: longWait}, func(_ context.Context, msgs []*message.Message) error {
		failed := router.BatchErrors{}
		for i, msg := range msgs {
			if msg.UUID == "b" && gate.Started.Len() == 0 {
				failed[i] = errors.Join(gate.Handle(msg), errFlaky)
			} else {
				b.stored.Add(msg.UUID)
			}
		}
		return failed
	})
	gate.Started.Wait(t, 1)
	b.Send("b", "c") // the first b has yet to fail, so this one is no duplicate
	b.joined.Wait(t, 3)
	gate.Open()
	b.finish([]string{"a", "b", "c"}, "b")
	if duplicates := b.Events.Of(millrace.EventDuplicate); len(duplicates) != 1 || duplicates[0].MessageID != "a" {
		t.Errorf("duplicates: %v", duplicates)
	}
}

func TestADuplicateDoesNotKeepItsBatchFromLeavingAtAShutdown(t *testing.T) {
	b := newBatchRig(t)
	b.backlog("a", "a")
	b.start(router.Consumer{Dedup: &middleware.DedupConfig{}}, router.Batch{Wait: longWait}, b.store)
	b.joined.Wait(t, 1) // a message that has a worker but has not started goes back instead
	testbroker.Eventually(t, "both to have a worker", func() bool { return b.rt.Status().Consumers[0].Busy == 2 })
	must(t, promptly(t, b.rt.Close))
	b.finish([]string{"a"})
}

func TestABodyThatCannotBeDecodedIsParkedWhateverBecomesOfItsBatch(t *testing.T) {
	t.Parallel()
	for name, first := range map[string]func(context.Context) error{
		"success": nil,
		"error":   failingWith(errFlaky),
		"panic":   func(context.Context) error { panic("boom") },
		"timeout": func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() },
	} {
		t.Run(name, func(t *testing.T) {
			b := newBatchRig(t)
			b.backlog("1", "{", "2", "-3")
			b.start(router.Consumer{Timeout: time.Second}, router.Batch{Size: 4, Wait: 200 * time.Millisecond},
				router.TypedBatch(func(ctx context.Context, msgs []*message.Message, numbers []int) error {
					if first != nil && middleware.Attempt(msgs[0]) == 1 {
						return first(ctx)
					}
					failed := router.BatchErrors{}
					for i, n := range numbers {
						if n < 0 {
							failed[i] = millrace.Permanent(errFlaky)
						} else {
							b.stored.Add(msgs[i].UUID)
						}
					}
					return failed
				}))
			if failure := b.finish([]string{"1", "2"}, "{", "-3")["{"]; failure.Reason != millrace.ReasonMalformed || failure.Attempts != 1 {
				t.Errorf("it was parked with %+v", failure)
			}
		})
	}
}

func TestABatchTakesMessagesOfEveryPriority(t *testing.T) {
	b := newBatchRig(t)
	b.Queue.Priorities = true
	b.Declare()
	var good []string
	for _, level := range b.Queue.Levels() {
		b.Node.Publish(t, "", level.Name, amqp.Publishing{MessageId: level.Name})
		good = append(good, level.Name)
	}
	b.start(router.Consumer{}, router.Batch{Size: len(good), Wait: longWait}, func(ctx context.Context, msgs []*message.Message) error {
		if middleware.Attempt(msgs[0]) == 1 {
			return errFlaky
		}
		return b.store(ctx, msgs)
	})
	b.finish(good)
	for _, e := range b.Events.Of(millrace.EventRetried) {
		if e.Queue != e.MessageID {
			t.Errorf("the message of %s was retried on %s", e.MessageID, e.Queue)
		}
	}
}

func TestTheDeadLettersOfBatchesComeOneByOne(t *testing.T) {
	b := newBatchRig(t)
	var dead ids
	b.backlog("a", "bad", "b")
	b.start(router.Consumer{DeadLetters: func(msg *message.Message) error {
		dead.Add(msg.UUID)
		return nil
	}}, router.Batch{Size: 3, Wait: longWait}, b.storeOr(failingWith(millrace.Permanent(errFlaky))))
	dead.Wait(t, 1)
	b.stored.Wait(t, 2)
	b.Finish(b.rt)
	equal(t, "dead letters", dead.All(), "bad")
}

func TestUnderARateEachMessageOfABatchUsesAPermit(t *testing.T) {
	b, sent := newBatchRig(t), testrig.Numbers("m", 10)
	b.backlog(sent...)
	b.start(router.Consumer{Rate: &router.Rate{PerSecond: 0.001, Burst: 4}}, router.Batch{Size: 10, Wait: shortWait}, b.store)
	b.stored.Wait(t, 4)
	must(t, promptly(t, b.rt.Close))
	b.Node.WaitDepth(t, b.Queue.Name, 6)
}

func TestUnderARateTheSearchForABadMessageWaitsForPermits(t *testing.T) {
	b, good := newBatchRig(t), testrig.Numbers("m", 19)
	b.Queue.Retry.Attempts = 1
	b.backlog(among(good, "bad")...)
	b.start(router.Consumer{Rate: &router.Rate{PerSecond: 200, Burst: 10}}, router.Batch{Size: 10, Wait: shortWait}, b.storeOr(failingWith(errFlaky)))
	b.finish(good, "bad")
}

func TestAShutdownEndsASearchThatWaitsForPermits(t *testing.T) {
	b := newBatchRig(t)
	b.Queue.Retry.Attempts = 1
	b.backlog("a", "bad", "b", "c")
	b.start(router.Consumer{Rate: &router.Rate{PerSecond: 0.001, Burst: 4}}, router.Batch{Size: 4, Wait: longWait}, b.storeOr(failingWith(errFlaky)))
	b.calls.Wait(t, 1)
	must(t, promptly(t, b.rt.Close))
	b.Node.WaitDepth(t, b.Queue.Name, 4)
	equal(t, "sizes", b.sizes(), 4)
}
