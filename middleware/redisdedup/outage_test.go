package redisdedup_test

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/redis/go-redis/v9"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/middleware/redisdedup"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/rpc"
)

// It is away for longer than a store without a lease is waited for.
func TestACommitAndItsReplyOutlastAnOutageAndAShutdown(t *testing.T) {
	rig, server, gate := testrig.New(t), testbroker.StartRedis(t), testrig.NewGate(t)
	var runs atomic.Int32
	serve := func() *router.Router {
		r := rig.Router()
		c := router.Consumer{Queue: rig.Queue, Dedup: &middleware.DedupConfig{Store: open(t, redisdedup.Config{Client: single(t, server), Lease: time.Minute})}}
		must(t, rpc.Serve(r, c, rpc.NewCommand("", func(msg *message.Message, _ int) (int32, error) { return runs.Add(1), gate.Handle(msg) })))
		rig.Run(r)
		return r
	}
	client, err := rpc.NewClient(rpc.ClientConfig{Connection: rig.Config.Connection, Logger: testrig.Quiet()})
	must(t, err)
	defer client.Close()
	call := func() {
		if n, err := rpc.Call[int](t.Context(), client, rpc.Target{Queue: rig.Queue.Name, ID: "refund-7"}, 0); n != 1 {
			t.Error(n, err)
		}
	}

	first, answered, closed := serve(), make(chan struct{}), make(chan struct{})
	go func() { call(); close(answered) }()
	gate.Started.Wait(t, 1)
	server.Stop()
	gate.Open()
	testrig.Await(t, "the reply, which does not wait for Redis", answered)
	go func() { _ = first.Close(); close(closed) }()
	testbroker.Throughout(t, 5500*time.Millisecond, func() { rig.Events.WantNone(t, millrace.EventHazard) })
	server.Start()
	testrig.Await(t, "the shutdown", closed)
	serve()
	call()
}

// refuser fails the next so many commands.
type refuser struct {
	*gate
	next atomic.Int32
}

func (r *refuser) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if r.next.Add(-1) >= 0 {
			return syscall.ECONNREFUSED
		}
		return next(ctx, cmd)
	}
}

func TestALeaseThatRedisForgotIsTakenAgainAndAReleaseIsTriedAgain(t *testing.T) {
	t.Parallel()
	server, hook := testbroker.StartRedis(t), &refuser{}
	client, admin := single(t, server), single(t, server)
	client.AddHook(hook)
	exists := func() bool { return admin.Exists(t.Context(), "millrace:dedup:k").Val() == 1 }
	held, err := claim(t, open(t, redisdedup.Config{Client: client, Lease: 3 * time.Second}), testbroker.Patience)
	must(t, err)
	hook.next.Store(2)
	must(t, admin.FlushAll(t.Context()).Err())
	testbroker.Eventually(t, "the lease", exists)

	hook.next.Store(3)
	if err := held.Release(t.Context()); err != nil || exists() {
		t.Errorf("it was not released: %v", err)
	}
}

func TestACommitThatIsGivenUpSaysSo(t *testing.T) {
	t.Parallel()
	server := testbroker.StartRedis(t)
	var events testrig.Events
	var log testrig.Lines
	dedup, err := middleware.Dedup(middleware.Config{
		Logger: slog.New(slog.NewTextHandler(&log, nil)), OnEvent: events.Record,
		Dedup: &middleware.DedupConfig{Store: open(t, redisdedup.Config{Client: single(t, server), Lease: 300 * time.Millisecond})},
	})
	must(t, err)
	_, err = dedup(func(*message.Message) ([]*message.Message, error) { server.Stop(); return nil, nil })(message.NewMessage("order-7", nil))
	must(t, err)
	var hazard millrace.Hazard
	if !errors.As(events.Wait(t, millrace.EventHazard, 1)[0].Err, &hazard) || !strings.Contains(hazard.Text, "will run again") || !strings.Contains(log.String(), "order-7") {
		t.Errorf("%v\n%s", hazard, &log)
	}
}
