package outbox_test

import (
	"context"
	"database/sql"
	"errors"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/components/cqrs"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/outbox"
	"github.com/millrace-go/millrace/topology"
)

func (w world) inSQL(db *sql.DB, do func(*outbox.Tx) error) error {
	tx, err := db.BeginTx(w.t.Context(), nil)
	if err != nil {
		return err
	}
	if err := do(w.BindSQL(tx)); err != nil {
		return errors.Join(err, tx.Rollback())
	}
	return tx.Commit()
}

func TestBothDriversWorkDirectlyAndBehindAPooler(t *testing.T) {
	for _, name := range []string{"pgx", "sql", "pgx pooled", "sql pooled"} {
		t.Run(name, func(t *testing.T) {
			w := emptyWorld(testrig.New(t))
			url := w.url()
			if strings.HasSuffix(name, "pooled") {
				url = testbroker.Pooler(t, url, "default_pool_size = 2")
			}
			pool, db := openPool(t, url), openDB(t, url)
			if strings.HasPrefix(name, "pgx") {
				w = w.with(outbox.Config{Pool: pool})
			} else {
				w = w.with(outbox.Config{DB: db})
			}
			must(t, errors.Join(w.Migrate(t.Context()), w.Migrate(t.Context())))
			late := testrig.On(t, w.Node)
			must(t, w.store(t.Context(), late.Queue.Name, append(numbered(1), keyed(`"odd", {\}`, 0, 2)...)...))
			w.relay(w.Publisher())
			w.relay(w.Publisher())

			undo := errors.New("undo")
			if err := w.inSQL(db, func(tx *outbox.Tx) error { return errors.Join(tx.Publish(w.Queue.Name, numbered(1)...), undo) }); !errors.Is(err, undo) {
				t.Fatal(err)
			}
			var writers sync.WaitGroup
			for _, key := range []string{"a", "b", "NULL"} {
				writers.Go(func() {
					for n := 0; n < 40; n += 4 {
						err := errors.Join(
							w.inSQL(db, func(tx *outbox.Tx) error { return tx.Publish(w.Queue.Name, keyed(key, n, n+2)...) }),
							pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error { return w.Bind(tx).Publish(w.Queue.Name, keyed(key, n+2, n+4)...) }))
						if err != nil {
							t.Error(err)
						}
					}
				})
			}
			writers.Wait()
			w.Events.Wait(t, millrace.EventHeld, 2)
			late.Declare()
			w.awaitEmpty()
			w.takeInOrder(w.Queue.Name, 120)
			w.Node.WaitDepth(t, late.Queue.Name, 3)
			w.Events.WantNone(t, millrace.EventInterrupted)
			if w.ReadBacklog(t.Context()); w.Status().ReadError != "" {
				t.Error(w.Status())
			}
		})
	}
}

func TestWhatIsNoTransactionIsRefused(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	db := openDB(t, w.url())
	conn, err := db.Conn(t.Context())
	must(t, err)
	defer conn.Close()
	for _, tx := range []outbox.SQLTx{db, conn, nil, (*sql.Tx)(nil)} {
		if err := w.PublishSQL(t.Context(), tx, "q", numbered(1)...); err == nil || !strings.Contains(err.Error(), "begin one") {
			t.Errorf("%T: %v", tx, err)
		}
	}
	if _, err := outbox.New(outbox.Config{Pool: w.pool, DB: db}); err == nil || w.Outbox.Publish(t.Context(), nil, "q", numbered(1)...) == nil {
		t.Error("two pools or no transaction passed")
	}
	w.awaitEmpty()
}

// wantTwins takes two messages that are to be the same, but for when they were made.
func (w world) wantTwins(queue string) {
	w.t.Helper()
	got := w.Node.Take(w.t, queue, 2)
	for i, d := range got {
		for name := range d.Headers {
			if name == millrace.HeaderJobDue {
				d.Headers[name] = "some time"
			}
		}
		got[i] = amqp.Delivery{Headers: d.Headers, Body: d.Body, Type: d.Type, ContentType: d.ContentType, MessageId: d.MessageId, Exchange: d.Exchange, RoutingKey: d.RoutingKey, DeliveryMode: d.DeliveryMode}
	}
	if !reflect.DeepEqual(got[0], got[1]) {
		w.t.Errorf("directly: %+v\nstored:   %+v", got[0], got[1])
	}
}

func TestJobsAndEventsArriveAsFromThePublisher(t *testing.T) {
	w := newWorld(t, outbox.Config{Exchange: "not for these", AllowUnroutable: true})
	exchange, ctx := testbroker.Name(t), t.Context()
	jobs := topology.Queue{Name: testbroker.Name(t), Priorities: true}
	group := topology.Group(exchange, "mail", "order.*")
	pub := w.Publisher()
	must(t, pub.Declare(ctx, jobs, group))
	elsewhere := message.Metadata{"tenant": "7", millrace.MetadataRoutingKey: "elsewhere"}
	job := publisher.Job[[]int]{Type: "sum", ID: "j", Body: []int{1, 2}, Priority: topology.High, Attempts: 7, Timeout: time.Minute, Metadata: elsewhere}
	event := publisher.Event[string]{Exchange: exchange, Key: "order.paid", ID: "e", Body: "paid", Metadata: elsewhere}
	must(t, errors.Join(publisher.Enqueue(ctx, pub, jobs.Name, job), publisher.Emit(ctx, pub, event)))
	must(t, w.inSQL(openDB(t, w.url()), func(tx *outbox.Tx) error {
		return errors.Join(outbox.Enqueue(ctx, tx, jobs.Name, job), outbox.Emit(ctx, tx, event), outbox.Enqueue(ctx, tx, "no such queue", job))
	}))
	w.relay(pub)
	w.wantTwins(jobs.Level(topology.High).Name)
	w.wantTwins(group.Name)
	w.Events.Wait(t, millrace.EventHeld, 1) // a job is never discarded
}

func TestAnEventNeedsNeitherExchangeNorListenerAndMayWait(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	unheard, later, ctx := testbroker.Name(t), testbroker.Name(t), t.Context()
	const wait = 2500 * time.Millisecond
	due := time.Now().Add(wait)
	tx := w.begin(pgx.ReadCommitted)
	must(t, errors.Join(
		outbox.Emit(ctx, w.Bind(tx), publisher.Event[int]{Exchange: unheard}),
		outbox.Emit(ctx, w.Bind(tx).WithOrderKey("k"), publisher.Event[int]{Exchange: unheard}),
		outbox.Enqueue(ctx, w.Bind(tx), w.Queue.Name, publisher.Job[int]{Type: "t", Delay: wait}),
		outbox.Emit(ctx, w.Bind(tx), publisher.Event[int]{Exchange: later, Key: "k", Delay: wait}), tx.Commit(ctx)))
	w.relay(w.Publisher())
	w.awaitEmpty()
	must(t, w.Node.Channel(t).ExchangeDeclarePassive(unheard, "fanout", true, false, false, false, nil))
	must(t, w.Node.Channel(t).QueueBind(w.Queue.Name, "k", later, false, nil))
	bound := time.Now()
	if w.Node.Take(t, w.Queue.Name, 1); time.Now().Before(due) {
		t.Errorf("%v early", time.Until(due))
	}
	if bound.Before(due) { // or else the event rightly found no listener
		w.Node.Take(t, w.Queue.Name, 1)
	}
	w.Events.WantNone(t, millrace.EventHeld)
}

func TestAnEventBusPublishesInATransaction(t *testing.T) {
	type paid struct{ Order int }
	w := newWorld(t, outbox.Config{})
	tx := w.begin(pgx.ReadCommitted)
	bus, err := cqrs.NewEventBusWithConfig(w.Bind(tx).WithOrderKey("7"), cqrs.EventBusConfig{
		Marshaler:            cqrs.JSONMarshaler{},
		GeneratePublishTopic: func(cqrs.GenerateEventPublishTopicParams) (string, error) { return w.Queue.Name, nil },
	})
	must(t, err)
	must(t, errors.Join(bus.Publish(context.Background(), paid{7}), tx.Commit(t.Context())))
	w.relay(w.Publisher())
	if d := w.Node.Take(t, w.Queue.Name, 1)[0]; string(d.Body) != `{"Order":7}` || d.Headers[millrace.HeaderOrderKey] != "7" {
		t.Errorf("%+v", d)
	}
}
