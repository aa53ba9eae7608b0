package redisdedup_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/redis/go-redis/v9"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdedup"
	"github.com/millrace-go/millrace/internal/testrecord"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/middleware/redisdedup"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/rpc"
	"github.com/millrace-go/millrace/topology"
)

func TestMain(m *testing.M) { testbroker.Main(m) }

var must = testrig.Must

func connect(t *testing.T, options redis.UniversalOptions) redis.UniversalClient {
	client := redis.NewUniversalClient(&options)
	t.Cleanup(func() { client.Close() })
	return client
}

func single(t *testing.T, server *testbroker.Redis) redis.UniversalClient {
	return connect(t, redis.UniversalOptions{Addrs: []string{server.Addr()}, MaxRetries: -1})
}

func open(t *testing.T, config redisdedup.Config) *redisdedup.Store {
	config.Logger = testrig.Quiet()
	store, err := redisdedup.New(config)
	must(t, err)
	return store
}

func TestConformance(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]func(*testing.T) redis.UniversalOptions{
		"single": func(t *testing.T) redis.UniversalOptions {
			return redis.UniversalOptions{Addrs: []string{testbroker.StartRedis(t).Addr()}}
		},
		"sentinel": func(t *testing.T) redis.UniversalOptions {
			sentinel := testbroker.StartRedis(t, "sentinel monitor main "+strings.Replace(testbroker.StartRedis(t).Addr(), ":", " ", 1)+" 1")
			return redis.UniversalOptions{Addrs: []string{sentinel.Addr()}, MasterName: "main"}
		},
		"cluster": func(t *testing.T) redis.UniversalOptions {
			server := testbroker.StartRedis(t, "cluster-enabled yes", "cluster-port BUS", "cluster-announce-ip 127.0.0.1")
			admin := single(t, server)
			must(t, admin.ClusterAddSlotsRange(t.Context(), 0, 16383).Err())
			testbroker.Eventually(t, "the cluster", func() bool { return strings.Contains(admin.ClusterInfo(t.Context()).Val(), "cluster_state:ok") })
			return redis.UniversalOptions{Addrs: []string{server.Addr(), server.Addr()}} // several mean a cluster
		},
	} {
		t.Run(name, func(t *testing.T) {
			client := connect(t, options(t))
			testdedup.Run(t, func(t *testing.T, ttl time.Duration) middleware.DedupStore {
				return open(t, redisdedup.Config{Client: client, TTL: ttl})
			})
		})
	}
}

func claim(t *testing.T, store *redisdedup.Store, wait time.Duration) (middleware.DedupClaim, error) {
	ctx, cancel := context.WithTimeout(t.Context(), wait)
	defer cancel()
	c, _, err := store.Claim(ctx, "k")
	return c, err
}

func TestALeaseLastsAsLongAsItsWorkerAndNoLonger(t *testing.T) {
	t.Parallel()
	const lease = 1500 * time.Millisecond
	server := testbroker.StartRedis(t)
	doomed := single(t, server)
	first, second := open(t, redisdedup.Config{Client: doomed, Lease: lease}), open(t, redisdedup.Config{Client: single(t, server)})
	held, err := claim(t, first, testbroker.Patience)
	must(t, err)
	if _, err := claim(t, second, 2*lease); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("a live worker's lease ran out: %v", err)
	}

	must(t, doomed.Close())
	taken, err := claim(t, second, testbroker.Patience)
	must(t, err)
	must(t, taken.Release(t.Context()))
	_ = held.Release(t.Context())
}

func TestAWorkerThatLostItsLeaseCannotReleaseAnothers(t *testing.T) {
	t.Parallel()
	client := single(t, testbroker.StartRedis(t))
	store := open(t, redisdedup.Config{Client: client})
	lost, err := claim(t, store, testbroker.Patience)
	must(t, err)
	must(t, client.Del(t.Context(), "millrace:dedup:k").Err()) // as when it runs out
	taken, err := claim(t, store, testbroker.Patience)
	must(t, err)

	must(t, lost.Release(t.Context()))
	if _, err := claim(t, store, 200*time.Millisecond); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("the key was freed: %v", err)
	}
	must(t, taken.Commit(t.Context(), nil))
	if ttl := client.TTL(t.Context(), "millrace:dedup:k").Val(); ttl < 23*time.Hour {
		t.Errorf("it is kept for %v", ttl)
	}
}

func TestAWorkerThatLostItsLeaseCannotReplaceAResult(t *testing.T) {
	t.Parallel()
	client := single(t, testbroker.StartRedis(t))
	store := open(t, redisdedup.Config{Client: client})
	lost, err := claim(t, store, testbroker.Patience)
	must(t, err)
	must(t, client.Del(t.Context(), "millrace:dedup:k").Err())
	taken, err := claim(t, store, testbroker.Patience)
	must(t, err)
	must(t, errors.Join(taken.Commit(t.Context(), []byte("first")), lost.Commit(t.Context(), []byte("late"))))
	if result, err := store.Result(t.Context(), "k"); string(result) != "first" {
		t.Errorf("%q, %v", result, err)
	}
}

func TestWhileMessagesPassOnlyOneWaitsForRedisAndSoundClaimsKeepTheirResults(t *testing.T) {
	t.Parallel()
	client := single(t, testbroker.StartRedis(t))
	gate := &gate{entered: make(chan struct{}), open: make(chan struct{})}
	client.AddHook(gate)
	store := open(t, redisdedup.Config{Client: client, PassWhenDown: true})
	sound, err := claim(t, store, testbroker.Patience)
	must(t, err)
	must(t, client.Set(t.Context(), "millrace:dedup:broken", "no hash", 0).Err())
	_, _, err = store.Claim(t.Context(), "broken")
	must(t, errors.Join(err, sound.Commit(t.Context(), []byte("reply"))))
	if result, err := store.Result(t.Context(), "k"); string(result) != "reply" {
		t.Errorf("%q, %v", result, err)
	}

	gate.shut.Store(true)
	probed := make(chan bool)
	go func() { _, duplicate, _ := store.Claim(t.Context(), "k"); probed <- duplicate }()
	<-gate.entered
	if _, duplicate, err := store.Claim(t.Context(), "k"); duplicate || err != nil {
		t.Errorf("a second claim asked Redis: %v, %v", duplicate, err)
	}
	close(gate.open)
	<-probed
	if _, duplicate, _ := store.Claim(t.Context(), "k"); !duplicate {
		t.Error("messages still pass")
	}
}

// gate holds up one command once it is shut.
type gate struct {
	shut          atomic.Bool
	entered, open chan struct{}
}

func (g *gate) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if g.shut.Swap(false) {
			close(g.entered)
			<-g.open
		}
		return next(ctx, cmd)
	}
}
func (*gate) DialHook(next redis.DialHook) redis.DialHook { return next }
func (*gate) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func TestAListenerRefusesASharedStore(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Bindings = []topology.Binding{{Exchange: "amq.fanout", Kind: topology.Fanout}}
	c := router.Consumer{Queue: rig.Queue, Dedup: &middleware.DedupConfig{Store: open(t, redisdedup.Config{Client: single(t, testbroker.StartRedis(t))})}}
	if err := rig.Router().Listen(c, func(*message.Message) error { return nil }); err == nil || !strings.Contains(err.Error(), "Dedup.Store") {
		t.Error(err)
	}
}

func TestRedisKeysKeepToTheirRecord(t *testing.T) {
	t.Parallel()
	client := single(t, testbroker.StartRedis(t))
	dedup, err := middleware.Dedup(middleware.Config{Name: "orders", Dedup: &middleware.DedupConfig{
		Store: open(t, redisdedup.Config{Client: client}),
		Key:   func(msg *message.Message) (string, error) { return msg.Metadata["key"], nil },
	}})
	must(t, err)
	long := strings.Repeat("x", 129)
	for _, idAndKey := range [][2]string{{"a", ""}, {long, ""}, {"", "b"}, {"", long}, {"", ""}} {
		msg := message.NewMessage(idAndKey[0], []byte("body"))
		msg.Metadata["key"] = idAndKey[1]
		_, err := dedup(func(msg *message.Message) ([]*message.Message, error) {
			middleware.Remember(msg, []byte("reply"))
			return nil, nil
		})(msg)
		must(t, err)
	}
	var lines []string
	for _, key := range client.Keys(t.Context(), "*").Val() {
		lines = append(lines, fmt.Sprint(key, " ", client.HGetAll(t.Context(), key).Val()))
	}
	testrecord.Check(t, "../../.ci/api/redis.txt", lines)
}

func TestReplicasShareKeysAndReplies(t *testing.T) {
	rig, server := testrig.New(t), testbroker.StartRedis(t)
	var runs atomic.Int32
	for range 2 {
		r := rig.Router()
		c := router.Consumer{Queue: rig.Queue, Dedup: &middleware.DedupConfig{Store: open(t, redisdedup.Config{Client: single(t, server)})}}
		must(t, rpc.Serve(r, c, rpc.NewCommand("", func(*message.Message, int) (int32, error) { return runs.Add(1), nil })))
		rig.Run(r)
	}
	client, err := rpc.NewClient(rpc.ClientConfig{Connection: rig.Config.Connection, Logger: testrig.Quiet()})
	must(t, err)
	defer client.Close()
	for range 6 {
		if n, err := rpc.Call[int](t.Context(), client, rpc.Target{Queue: rig.Queue.Name, ID: "refund-7"}, 0); n != 1 {
			t.Fatal(n, err)
		}
	}
}

func TestWhileRedisIsDownMessagesWaitOrPassAsConfigured(t *testing.T) {
	t.Parallel()
	for name, pass := range map[string]bool{"wait": false, "pass": true} {
		t.Run(name, func(t *testing.T) {
			rig, server := testrig.New(t), testbroker.StartRedis(t)
			var attempts testrig.Log[int]
			store := open(t, redisdedup.Config{Client: single(t, server), PassWhenDown: pass})
			r := rig.Start(router.Consumer{Dedup: &middleware.DedupConfig{Store: store}}, func(msg *message.Message) error {
				attempts.Add(middleware.Attempt(msg))
				return nil
			})
			server.Stop()
			rig.Send("order")
			if !pass {
				if rig.Events.Wait(t, millrace.EventRetried, 4); attempts.Len() > 0 { // more than its attempts
					t.Error("it passed")
				}
				server.Start()
			}
			if got := attempts.Wait(t, 1); got[0] != 1 {
				t.Errorf("it ran as attempt %d", got[0])
			}
			rig.Finish(r)
		})
	}
}
