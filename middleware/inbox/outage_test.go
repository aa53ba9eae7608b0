package inbox_test

import (
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/middleware/inbox"
	"github.com/millrace-go/millrace/publisher/outbox"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/adopt"
	"github.com/millrace-go/millrace/router/health"
	"github.com/millrace-go/millrace/topology"
)

func TestAnOutageSpendsNoAttemptWhateverRunsTheHandler(t *testing.T) {
	t.Parallel()
	// Each returns what a health monitor can watch, if it has that.
	for name, start := range map[string]func(*testing.T, *testrig.Rig, message.NoPublishHandlerFunc) health.Router{
		"router": func(_ *testing.T, rig *testrig.Rig, h message.NoPublishHandlerFunc) health.Router {
			return rig.Start(router.Consumer{}, h)
		},
		"order": func(_ *testing.T, rig *testrig.Rig, h message.NoPublishHandlerFunc) health.Router {
			return rig.Start(router.Consumer{Order: &router.Order{}}, h)
		},
		"adopt": startAdopted,
		"bare":  startBare,
	} {
		t.Run(name, func(t *testing.T) {
			w, rig := newWorld(t, inbox.Config{}), testrig.On(t, testbroker.Shared(t)) // with no tables yet
			var attempts testrig.Log[int]
			watched := start(t, rig, w.Handler("h", func(msg *message.Message, tx pgx.Tx) error {
				attempts.Add(middleware.Attempt(msg))
				return bump(0)(msg, tx)
			}))
			rig.Publish(amqp091.Publishing{Headers: amqp091.Table{amqp.DefaultMessageUUIDHeaderKey: "order"}})
			rig.Events.Wait(t, millrace.EventRetried, 4) // more than its attempts
			shown := func() bool { return false }
			if watched != nil {
				monitor, err := health.New(watched, health.Config{})
				must(t, err)
				shown = func() bool {
					return slices.ContainsFunc(monitor.Report().Reasons, func(f health.Finding) bool {
						return f.Check == "store" && strings.Contains(f.Text, "Migrate")
					})
				}
				testbroker.Eventually(t, "the finding", shown)
			}
			w.migrated()
			if got := attempts.Wait(t, 1); got[0] != 1 {
				t.Errorf("it ran as attempt %d", got[0])
			}
			testbroker.Eventually(t, "the finding to go", func() bool { return !shown() })
			rig.Events.WantNone(t, millrace.EventParked)
		})
	}
}

func newKit(t *testing.T, rig *testrig.Rig) *adopt.Kit {
	kit, err := adopt.New(adopt.Config{Configure: func(c *router.Consumer) {
		c.Queue.Retry.Attempts, c.Queue.Retry.Delays = 3, topology.FixedDelay(100*time.Millisecond)
	}})
	must(t, err)
	t.Cleanup(func() { _ = kit.Close() })
	kit.OnEvent(rig.Events.Record)
	return kit
}

func startAdopted(t *testing.T, rig *testrig.Rig, h message.NoPublishHandlerFunc) health.Router {
	kit := newKit(t, rig)
	sub, err := kit.Subscriber(amqp.NewDurableQueueConfig(rig.Node.URL()), watermill.NopLogger{})
	must(t, err)
	runWatermill(t, rig, sub, h, kit.Middleware)
	return kit
}

func startBare(t *testing.T, rig *testrig.Rig, h message.NoPublishHandlerFunc) health.Router {
	config := amqp.NewDurableQueueConfig(rig.Node.URL())
	rig.Queue.Declare = topology.SideQueuesOnly
	config.Marshaler, config.TopologyBuilder = millrace.Marshaler{}, topology.Builder(config.TopologyBuilder, rig.Queue)
	stack, err := middleware.Stack(middleware.Config{Queue: rig.Queue, Publisher: rig.Publisher(), Logger: testrig.Quiet(), OnEvent: rig.Events.Record})
	must(t, err)
	sub, err := amqp.NewSubscriber(config, watermill.NopLogger{})
	must(t, err)
	t.Cleanup(func() { _ = sub.Close() })
	runWatermill(t, rig, sub, h, stack...)
	return nil
}

func runWatermill(t *testing.T, rig *testrig.Rig, sub message.Subscriber, h message.NoPublishHandlerFunc, stack ...message.HandlerMiddleware) {
	r, err := message.NewRouter(message.RouterConfig{}, watermill.NopLogger{})
	must(t, err)
	r.AddNoPublisherHandler("h", rig.Queue.Name, sub, h).AddMiddleware(stack...)
	testrig.RunWatermill(t, r)
}

func TestWithNoMiddlewareAnOutageDoesNotSpin(t *testing.T) {
	handle := newWorld(t, inbox.Config{}).Handler("h", bump(0))
	began := time.Now()
	if err := handle(message.NewMessage("a", nil)); err == nil || time.Since(began) < backoff.Pause {
		t.Errorf("%v after %v", err, time.Since(began))
	}
}

func TestWhatADeployMustCureIsNeverGivenUpAndNamesItsFix(t *testing.T) {
	w := newWorld(t, inbox.Config{}).migrated()
	unmigrated, err := outbox.New(outbox.Config{Pool: w.pool})
	must(t, err)
	for fix, fail := range map[string]func(*message.Message, pgx.Tx) error{
		"Migrate": func(msg *message.Message, tx pgx.Tx) error { return unmigrated.Publish(msg.Context(), tx, "q", msg) },
		"max_prepared_statements": func(*message.Message, pgx.Tx) error { // as lib/pq's statements fail
			return millrace.Permanent(&pgconn.PgError{Code: "26000", Message: `prepared statement "7" does not exist`})
		},
	} {
		rig := testrig.On(t, testbroker.Shared(t))
		rig.Queue.Retry.Attempts = 1
		var calls atomic.Int32
		rig.Start(router.Consumer{}, w.Handler(fix, func(msg *message.Message, tx pgx.Tx) error {
			if calls.Add(1) > 2 {
				return nil
			}
			return fail(msg, tx)
		}))
		rig.Send("order")
		e := rig.Events.Wait(t, millrace.EventRetried, 2)[1]
		if e.Attempt != 1 || e.Category != millrace.CategoryConfiguration || !strings.Contains(e.Err.Error(), fix) {
			t.Errorf("%+v", e)
		}
	}
}
