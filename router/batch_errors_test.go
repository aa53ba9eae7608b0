package router_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"pgregory.net/rapid"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func messagesNamed(list ...string) (msgs []*message.Message) {
	for _, id := range list {
		msgs = append(msgs, message.NewMessage(id, []byte("0")))
	}
	return msgs
}

func TestWhatABatchHandlerReturnsDecidesEachOutcome(t *testing.T) {
	type errs = router.BatchErrors
	type handler = func(msgs []*message.Message) error
	returns := func(err error) handler { return func([]*message.Message) error { return err } }
	errOther := errors.New("other")
	const retry, ok = "retried 1s unknown", "ok"
	for name, c := range map[string]struct {
		handle handler
		want   [3]string
		text   string
	}{
		"nil":                 {returns(errs(nil)), [...]string{ok, ok, ok}, ""},
		"empty":               {returns(errs{}), [...]string{ok, ok, ok}, ""},
		"nil entries":         {returns(errs{0: nil, 9: nil}), [...]string{ok, ok, ok}, ""},
		"one":                 {returns(errs{1: errFlaky}), [...]string{ok, retry, ok}, "flaky"},
		"a pointer":           {returns(&errs{1: errFlaky}), [...]string{ok, retry, ok}, "flaky"},
		"wrapped":             {returns(fmt.Errorf("storing: %w", errs{1: errFlaky})), [...]string{ok, retry, ok}, "flaky"},
		"empty, and wrapped":  {returns(fmt.Errorf("the request failed: %w", errs{})), [...]string{retry, retry, retry}, "the request failed"},
		"two joined":          {returns(errors.Join(errs{0: errFlaky}, errs{2: errFlaky})), [...]string{retry, ok, retry}, "flaky"},
		"with another":        {returns(errors.Join(errs{0: millrace.Permanent(errFlaky)}, errOther)), [...]string{"parked permanent", retry, retry}, ""},
		"empty, with another": {returns(fmt.Errorf("%w: %w", errOther, errs{})), [...]string{retry, retry, retry}, "other"},
		"a nil pointer":       {returns((*errs)(nil)), [...]string{retry, retry, retry}, "nil"},
		"a nil pointer in it": {returns(errs{2: (*millrace.PermanentError)(nil)}), [...]string{ok, ok, retry}, "nil"},
		"too high":            {returns(errs{0: millrace.Permanent(errFlaky), 3: errFlaky}), [...]string{retry, retry, retry}, "position 3"},
		"negative":            {returns(errs{-1: errFlaky}), [...]string{retry, retry, retry}, "position -1"},
		"in Permanent":        {returns(millrace.Permanent(errs{1: errFlaky})), [...]string{ok, "parked permanent", ok}, "flaky"},
		"in Discard":          {returns(fmt.Errorf("%w", millrace.Discard(errs{1: errFlaky}))), [...]string{ok, "dropped discarded", ok}, "flaky"},
		"empty in Permanent":  {returns(millrace.Permanent(errs{})), [...]string{ok, ok, ok}, ""},
		"in RetryAfter and Categorize, with another": {
			returns(millrace.RetryAfter(errors.Join(millrace.Categorize(errs{0: errFlaky}, millrace.CategoryExternal), errOther), time.Minute)),
			[...]string{"retried 1m0s external", "retried 1m0s unknown", "retried 1m0s unknown"},
			"",
		},
		"as a panic's value": {func([]*message.Message) error { panic(errs{1: errFlaky}) }, [...]string{retry, retry, retry}, "panic"},
		"sorted, and nil":    {func(msgs []*message.Message) error { slices.Reverse(msgs); return nil }, [...]string{ok, ok, ok}, ""},
		"sorted": {
			func(msgs []*message.Message) error { slices.Reverse(msgs); return errs{0: errFlaky} },
			[...]string{retry, retry, retry},
			"moved the messages",
		},
	} {
		for kind, handle := range map[string]router.BatchHandler{
			"plain": func(_ context.Context, msgs []*message.Message) error { return c.handle(msgs) },
			"typed": router.TypedBatch(func(_ context.Context, msgs []*message.Message, _ []int) error { return c.handle(msgs) }),
		} {
			t.Run(name+"/"+kind, func(t *testing.T) {
				r, kit := onKit()
				defer kit.Close()
				queue := topology.Queue{Name: "rows", Retry: topology.Retry{Delays: topology.FixedDelay(time.Second)}}
				must(t, r.HandleBatch(router.Consumer{Queue: queue}, router.Batch{Size: 3}, handle))
				must(t, kit.Start(r))
				sent := []string{"a", "b", "c"}
				must(t, kit.Deliver("rows", messagesNamed(sent...)...))

				got := []string{ok, ok, ok}
				for _, e := range kit.Events(millrace.EventRetried, millrace.EventParked, millrace.EventDropped) {
					i := slices.Index(sent, e.MessageID)
					if got[i] = fmt.Sprint(e.Kind, " ", e.Reason); e.Kind == millrace.EventRetried {
						got[i] = fmt.Sprint(e.Kind, " ", e.Duration, " ", e.Category)
					}
					mentions(t, e.Err, c.text)
				}
				equal(t, "outcomes", got, c.want[:]...)
			})
		}
	}
}

func TestBatchErrorsReadAsAnError(t *testing.T) {
	err := router.BatchErrors{7: errFlaky, 2: context.Canceled, 1: nil}
	if err.Error() != "message 2 of the batch: context canceled (and 1 more)" || !errors.Is(err, errFlaky) {
		t.Errorf("got %v", err)
	}
}

func TestWhateverTheSettingsOnlyTheBadMessagesOfBatchesAreParked(t *testing.T) {
	failures := []func() error{
		func() error { return errFlaky },
		func() error { panic("boom") },
		func() error { return millrace.Permanent(errFlaky) },
		func() error { return millrace.RetryAfter(errFlaky, time.Minute) },
		func() error { return router.BatchErrors{1000: errFlaky} },
	}
	rapid.Check(t, func(t *rapid.T) {
		var sent, good, bad, stored, parked []string
		oneIn := rapid.SampledFrom([]int{2, 5, 30}).Draw(t, "one in")
		for _, id := range keyed("m", rapid.IntRange(1, 60).Draw(t, "messages"), 9) {
			if rapid.IntRange(1, oneIn).Draw(t, id) == oneIn {
				id = "bad" + id
				bad = append(bad, id)
			} else {
				good = append(good, id)
			}
			sent = append(sent, id)
		}
		fail, attempts := rapid.SampledFrom(failures).Draw(t, "failure"), rapid.IntRange(1, 5).Draw(t, "attempts")
		c := router.Consumer{Queue: topology.Queue{Name: "rows", Retry: topology.Retry{Attempts: attempts}}}
		if rapid.Bool().Draw(t, "ordered") {
			c.Order = byKey()
		} else if attempts > 1 {
			c.Queue.Retry.Delays = topology.FixedDelay(time.Second)
			c.Queue.Retry.Layout = rapid.SampledFrom([]topology.RetryLayout{topology.RetryByCopy, topology.RetryByReject, topology.RetryInPlace}).Draw(t, "layout")
		}
		if rapid.Bool().Draw(t, "rate") {
			c.Rate = &router.Rate{PerSecond: 50, Burst: 10}
		}
		size := rapid.IntRange(1, 20).Draw(t, "size")

		r, kit := onKit()
		defer kit.Close()
		var settled ids
		c.Park.OnParked = func(msg *message.Message, _ millrace.Failure) { settled.Add(msg.UUID) }
		err := errors.Join(r.HandleBatch(c, router.Batch{Size: size}, func(_ context.Context, msgs []*message.Message) error {
			if slices.ContainsFunc(msgs, isBadMember) {
				return fail()
			}
			for _, msg := range msgs {
				settled.Add(msg.UUID)
			}
			return nil
		}), kit.Start(r), kit.Deliver("rows", messagesNamed(sent...)...), kit.Advance(24*time.Hour))
		if err != nil {
			t.Fatal(err)
		}
		for _, dead := range kit.DeadLetters("rows") {
			if parked = append(parked, dead.Message.UUID); dead.Attempts > attempts {
				t.Errorf("%s had %d attempts", dead.Message.UUID, dead.Attempts)
			}
		}
		stored = slices.DeleteFunc(settled.All(), func(id string) bool { return strings.HasPrefix(id, "bad") })
		for _, list := range [][]string{good, bad, stored, parked} {
			slices.Sort(list)
		}
		if !slices.Equal(stored, good) || !slices.Equal(parked, bad) {
			t.Errorf("stored %v, and parked %v", stored, parked)
		}
		if wrong := outOfOrder(settled.All()); c.Order != nil && len(wrong) > 0 {
			t.Errorf("out of order: %v", wrong)
		}
	})
}

func TestFindingOneBadMessageInAHundredTakesFewCalls(t *testing.T) {
	for attempts, most := range map[int]int{1: 15, 2: 16} {
		r, kit := onKit()
		calls := 0
		must(t, r.HandleBatch(router.Consumer{Queue: topology.Queue{Name: "rows", Retry: topology.Retry{Attempts: attempts}}}, router.Batch{},
			func(_ context.Context, msgs []*message.Message) error {
				if calls++; slices.ContainsFunc(msgs, isBadMember) {
					return errFlaky
				}
				return nil
			}))
		must(t, kit.Start(r))
		must(t, kit.Deliver("rows", messagesNamed(among(testrig.Numbers("m", 99), "bad")...)...))
		must(t, kit.Advance(time.Hour))
		if dead := kit.DeadLetters("rows"); len(dead) != 1 || calls > most {
			t.Errorf("with %d attempts: %d calls, and %d dead letters", attempts, calls, len(dead))
		}
		kit.Close()
	}
}

func TestAHandlerThatSortsItsBodiesHasNoFailureAcked(t *testing.T) {
	r, kit := onKit()
	defer kit.Close()
	var stored []int
	must(t, r.HandleBatch(router.Consumer{Queue: topology.Queue{Name: "rows"}}, router.Batch{Size: 3},
		router.TypedBatch(func(_ context.Context, _ []*message.Message, rows []int) error {
			slices.Sort(rows)
			failed := router.BatchErrors{}
			for i, row := range rows {
				if row < 0 {
					failed[i] = millrace.Permanent(errFlaky)
				} else {
					stored = append(stored, row)
				}
			}
			return failed
		})))
	must(t, kit.Start(r))
	must(t, kit.Deliver("rows", message.NewMessage("a", []byte("2")), message.NewMessage("b", []byte("1")), message.NewMessage("bad", []byte("-1"))))
	must(t, kit.Advance(time.Hour))

	var parked []string
	for _, e := range kit.Events(millrace.EventParked) {
		parked = append(parked, e.MessageID)
	}
	equal(t, "parked", parked, "bad")
	equal(t, "stored", slices.Compact(slices.Sorted(slices.Values(stored))), 1, 2)
}
