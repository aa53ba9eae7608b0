package rpc_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/rpc"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestConcurrentCallsEachGetTheirOwnReply(t *testing.T) {
	t.Parallel()
	for name, config := range map[string]rpc.ClientConfig{"json": {}, "msgpack": {ContentType: "application/msgpack"}, "fast": {Fast: true}} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			if config.Fast {
				w.Queue.Type = topology.Classic
			}
			r := w.serve(router.Consumer{}, rpc.NewCommand("add", add), rpc.NewCommand("negate", func(_ *message.Message, n int) (int, error) { return -n, nil }))
			client := w.client(config)
			var calls sync.WaitGroup
			for i := range 300 {
				calls.Go(func() {
					sum, errSum := rpc.Call[float64](t.Context(), client, w.to("add"), pair{float64(i), 0.5})
					negated, errNegated := rpc.Call[int](t.Context(), client, w.to("negate"), i)
					if sum != float64(i)+0.5 || negated != -i {
						t.Errorf("%d: %v and %v: %v", i, sum, negated, errors.Join(errSum, errNegated))
					}
				})
			}
			calls.Wait()
			w.Finish(r)
		})
	}
}

func TestAPlainClientIsAnsweredInItsEncodingOrNotAtAll(t *testing.T) {
	w := newWorld(t)
	var calls atomic.Int32
	r := w.serve(router.Consumer{Workers: 1}, rpc.NewCommand("", func(_ *message.Message, text string) (string, error) {
		calls.Add(1)
		return strings.ToUpper(text), nil
	}))
	replies := w.Queue.Name + ".replies"
	_, err := w.Node.Channel(t).QueueDeclare(replies, true, false, false, false, nil)
	must(t, err)
	w.Publish(amqp.Publishing{Body: []byte("unanswered")}, amqp.Publishing{Body: []byte("gone"), ReplyTo: "no such queue"})

	for contentType, c := range map[string][2]string{
		"text/plain": {"hi", "HI"}, "application/json": {`"hi"`, `"HI"`}, "application/msgpack": {"\xa2hi", "\xa2HI"}, "application/octet-stream": {"hi", "HI"},
	} {
		w.Publish(amqp.Publishing{ContentType: contentType, Body: []byte(c[0]), ReplyTo: replies, CorrelationId: contentType})
		if got := w.Node.Take(t, replies, 1)[0]; string(got.Body) != c[1] || got.ContentType != contentType || got.CorrelationId != contentType {
			t.Errorf("%s: %q as %s for %s", contentType, got.Body, got.ContentType, got.CorrelationId)
		}
	}
	w.Publish(amqp.Publishing{ContentType: "application/xml", Body: []byte("<hi/>"), ReplyTo: replies})
	if got := w.Node.Take(t, replies, 1)[0]; got.Headers[rpc.HeaderReason] != "malformed" || !strings.Contains(string(got.Body), "application/xml") {
		t.Errorf("%q with %v", got.Body, got.Headers)
	}
	w.DeadLetter()
	if w.Finish(r); calls.Load() != 6 {
		t.Errorf("%d calls", calls.Load())
	}
}

func TestAFinalFailureIsATypedErrorAndTheRequestIsParked(t *testing.T) {
	w := newWorld(t)
	w.Queue.Retry = topology.Retry{Attempts: 3, Delays: []time.Duration{testrig.Delay, time.Hour}}
	r := w.serve(router.Consumer{}, rpc.NewCommand("charge", func(*message.Message, int) (int, error) {
		return 0, millrace.Categorize(errors.New("declined"), millrace.CategoryBusiness)
	}))
	client := w.client(rpc.ClientConfig{})
	for command, want := range map[string]rpc.Error{
		"charge": {Reason: millrace.ReasonExhausted, Category: millrace.CategoryBusiness, Message: "declined"}, // an hour is past the deadline
		"other":  {Reason: millrace.ReasonUnmatched, Category: millrace.CategoryData, Message: `no command "other"`},
	} {
		_, err := rpc.Call[int](t.Context(), client, w.to(command), 1)
		if got, ok := errtype.As[*rpc.Error](err); !ok || *got != want {
			t.Errorf("%s: %v", command, err)
		}
		if _, failure := w.DeadLetter(); failure.Reason != want.Reason || command == "charge" && failure.Attempts != 2 {
			t.Errorf("%s: %+v", command, failure)
		}
	}
	w.Finish(r)
}

func TestTenThousandTimedOutCallsAreNotRunAndLeaveNothing(t *testing.T) {
	w := newWorld(t)
	w.Queue.Type = topology.Classic
	client := w.client(rpc.ClientConfig{Fast: true, Queues: []topology.Queue{w.Queue}})
	w.Node.WaitDepth(t, w.Queue.Name, 0)
	var calls sync.WaitGroup
	for range 500 {
		calls.Go(func() {
			for range 20 {
				ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
				if _, err := rpc.Call[int](ctx, client, w.to(""), 0); !errors.Is(err, context.DeadlineExceeded) {
					t.Error(err)
				}
				cancel()
			}
		})
	}
	calls.Wait()

	var ran atomic.Int32
	result := make(chan error, 1)
	go func() {
		_, err := rpc.Call[int](t.Context(), client, w.to(""), 0) // which waits for its server
		result <- err
	}()
	r := w.serve(router.Consumer{}, rpc.NewCommand("", func(msg *message.Message, _ int) (int, error) {
		if deadline, _ := msg.Context().Deadline(); time.Until(deadline) < time.Second {
			t.Error("the deadline is not the live caller's")
		}
		return int(ran.Add(1)), nil
	}))
	must(t, testrig.Await(t, "the call", result))
	w.Finish(r)
	if dropped := len(w.Events.Of(millrace.EventDropped)); ran.Load() != 1 || client.Waiting() != 0 || dropped == 0 {
		t.Errorf("%d ran, %d were dropped and %d are remembered", ran.Load(), dropped, client.Waiting())
	}
}

func TestALateReplyReachesNobodyElse(t *testing.T) {
	w := newWorld(t)
	ctx, giveUp := context.WithCancel(t.Context())
	second := make(chan struct{})
	w.serve(router.Consumer{}, rpc.NewCommand("", func(_ *message.Message, n int) (int, error) {
		if n == 1 {
			giveUp()
			<-second
		} else {
			close(second)
			time.Sleep(100 * time.Millisecond) // for the late one to go first
		}
		return n, nil
	}))
	client, to := w.client(rpc.ClientConfig{}), w.to("")
	to.ID = "the same"
	if _, err := rpc.Call[int](ctx, client, to, 1); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
	if n, err := rpc.Call[int](t.Context(), client, to, 2); n != 2 {
		t.Error(n, err)
	}
}

func TestAnUnansweredRequestIsSentAgainAndWithDedupRunsOnce(t *testing.T) {
	w := newWorld(t)
	proxy := w.Node.Proxy(t)
	var runs atomic.Int32
	w.serve(router.Consumer{Dedup: &middleware.DedupConfig{}}, rpc.NewCommand("", func(*message.Message, int) (int32, error) {
		proxy.Cut()
		return runs.Add(1), nil
	}))
	client, to := w.client(rpc.ClientConfig{Connection: millrace.Connection{URLs: []string{proxy.URL()}}}), w.to("")
	to.ID = "refund-7"
	for range 2 {
		if n, err := rpc.Call[int](t.Context(), client, to, 0); n != 1 {
			t.Error(n, err)
		}
	}
	w.Events.Wait(t, millrace.EventDuplicate, 2)
	if n, err := rpc.Call[int](t.Context(), client, to, 1); n != 2 {
		t.Errorf("another request with the same id got %d: %v", n, err)
	}
}

func TestACallThatCannotSucceedFailsAtOnce(t *testing.T) {
	w := newWorld(t)
	for _, fast := range []bool{false, true} {
		if _, err := rpc.Call[int](t.Context(), w.client(rpc.ClientConfig{Fast: fast}), w.to(""), 0); !errors.Is(err, publisher.ErrUnroutable) {
			t.Error(err)
		}
	}
	w.Queue.Type, w.Queue.MaxLength = topology.Classic, 1
	w.Declare()
	w.Send("fills it")
	user := testbroker.Name(t)
	w.Node.AddUser(t, user, "secret")
	w.Node.SetPermissions(t, user, "/", testbroker.Permissions{Configure: ".*", Read: ".*", Write: "^$"})
	closed := w.client(rpc.ClientConfig{})
	must(t, closed.Close())
	as := func(user, password string) *rpc.Client {
		return w.client(rpc.ClientConfig{Connection: millrace.Connection{URLs: []string{w.Node.URLFor(user, password, "/")}}})
	}
	for client, want := range map[*rpc.Client]error{
		as("guest", "guest"): publisher.ErrRefused, as(user, "secret"): publisher.ErrRefused, as(user, "wrong"): millrace.ErrAccessRefused, closed: rpc.ErrClosed,
	} {
		if _, err := rpc.Call[int](t.Context(), client, w.to(""), 0); !errors.Is(err, want) {
			t.Errorf("want %v: %v", want, err)
		}
	}
	if _, err := rpc.NewClient(rpc.ClientConfig{Connection: w.Config.Connection, ContentType: "application/xml"}); !strings.Contains(fmt.Sprint(err), "ContentType") {
		t.Error(err)
	}
}

func TestAParkedRequestRunsWhenItIsReplayedAfterItsDeadline(t *testing.T) {
	w := newWorld(t)
	var runs testrig.Log[int]
	w.serve(router.Consumer{}, rpc.NewCommand("", func(_ *message.Message, n int) (int, error) { return runs.Add(n), nil }))
	w.Node.Publish(t, "", w.DLQ(), amqp.Publishing{Body: []byte("7"), Headers: amqp.Table{rpc.HeaderDeadline: "2020-01-02T00:00:00Z"}})
	dead, err := deadletter.New(deadletter.Config{Connection: w.Config.Connection, Queue: w.Queue})
	must(t, err)
	_, err = dead.Replay(t.Context(), deadletter.Filter{}, deadletter.Pace{})
	must(t, err)
	runs.Wait(t, 1)
}

func TestACallFindsTheShardThatHasItsQueue(t *testing.T) {
	w := newWorld(t)
	w.Shards(2)
	client := w.client(rpc.ClientConfig{})
	_, each := link.Split(w.Config.Connection)
	w.Config.Connection = each[1]
	w.serve(router.Consumer{}, rpc.NewCommand("", add))
	for range 10 {
		if sum, err := rpc.Call[float64](t.Context(), client, w.to(""), pair{1, 2}); sum != 3 {
			t.Fatal(sum, err)
		}
	}
}

func TestAHandlerCanMakeCallsWithAFullPrefetchAndDuringADrain(t *testing.T) {
	inner := newWorld(t)
	inner.serve(router.Consumer{Workers: 1, Prefetch: 1}, rpc.NewCommand("", add))
	outer := world{testrig.On(t, inner.Node), t}
	client := outer.client(rpc.ClientConfig{})
	var r *router.Router
	started, closed := make(chan struct{}), make(chan error, 1)
	r = outer.serve(router.Consumer{Workers: 1, Prefetch: 1}, rpc.NewCommand("", func(msg *message.Message, n float64) (float64, error) {
		<-started
		go func() { closed <- r.Close() }()
		testbroker.Eventually(t, "the drain", func() bool { return !r.Status().Running })
		return rpc.Call[float64](msg.Context(), client, inner.to(""), pair{n, n})
	}))
	close(started)
	if n, err := rpc.Call[float64](t.Context(), client, outer.to(""), 21); n != 42 {
		t.Error(n, err)
	}
	must(t, <-closed)
}

func TestCallsAndPlainClientsAreAnsweredOnEveryShard(t *testing.T) {
	w := newWorld(t)
	w.Queue.Retry = topology.Retry{Attempts: 2, Delays: topology.FixedDelay(testrig.Delay)}
	proxies := w.Shards(2)
	w.serve(router.Consumer{}, rpc.NewCommand("", func(msg *message.Message, _ int) (string, error) {
		if middleware.Attempt(msg) == 1 {
			return "", errors.New("flaky")
		}
		return msg.Metadata[millrace.MetadataShard], nil
	}))
	names, each := link.Split(w.Config.Connection)
	for i, one := range each {
		client := w.client(rpc.ClientConfig{Connection: one})
		for range 4 {
			if shard, err := rpc.Call[string](t.Context(), client, w.to(""), 0); shard != names[i] {
				t.Error(shard, err)
			}
		}
	}
	client := w.client(rpc.ClientConfig{})
	proxies[0].Down()
	if shard, err := rpc.Call[string](t.Context(), client, w.to(""), 0); shard != names[1] {
		t.Error(shard, err)
	}
}
