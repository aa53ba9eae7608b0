package inbox_test

import (
	"database/sql"
	"fmt"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/components/cqrs"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware/inbox"
	"github.com/millrace-go/millrace/router"
)

func TestACQRSHandlerTakesEffectOnce(t *testing.T) {
	w, rig := newWorld(t, inbox.Config{}).migrated(), testrig.On(t, testbroker.Shared(t))
	w.exec("CREATE TABLE pages AS SELECT '/' AS path, 0 AS visits")
	kit := newKit(t, rig)
	r, err := message.NewRouter(message.RouterConfig{}, watermill.NopLogger{})
	must(t, err)
	r.AddMiddleware(kit.Middleware)
	config := cqrs.EventProcessorConfig{
		Marshaler:              cqrs.JSONMarshaler{GenerateName: cqrs.StructName},
		GenerateSubscribeTopic: func(cqrs.EventProcessorGenerateSubscribeTopicParams) (string, error) { return rig.Queue.Name, nil },
		SubscriberConstructor: func(cqrs.EventProcessorSubscriberConstructorParams) (message.Subscriber, error) {
			return kit.Subscriber(amqp.NewDurableQueueConfig(rig.Node.URL()), watermill.NopLogger{})
		},
	}
	withInbox(w.Inbox, &config)
	processor, err := cqrs.NewEventProcessorWithConfig(r, config)
	must(t, err)
	must(t, processor.AddHandlers(cqrs.NewEventHandler("count", countVisit)))
	testrig.RunWatermill(t, r)

	for _, id := range []string{"a", "a", "b"} {
		rig.Publish(amqp091.Publishing{MessageId: id, Headers: amqp091.Table{"name": "Visit"}, Body: []byte(`{"Path": "/"}`)})
	}
	rig.Events.Wait(t, millrace.EventProcessed, 3)
	if n := testdb.Count(t, w.pool, "SELECT visits FROM pages"); n != 2 {
		t.Errorf("%d visits, want 2", n)
	}
}

func TestATypedHandlerTakesEffectOnceThroughDatabaseSQL(t *testing.T) {
	w := newWorld(t, inbox.Config{}).migrated()
	db := stdlib.OpenDB(*w.pool.Config().ConnConfig)
	defer db.Close()
	in, err := inbox.New(inbox.Config{DB: db, Logger: testrig.Quiet()})
	must(t, err)
	handle := in.Wrap("h", router.Typed(func(msg *message.Message, by int) error {
		_, err := inbox.Tx[*sql.Tx](msg.Context()).ExecContext(msg.Context(), "UPDATE counters SET n = n + $1", by)
		return err
	}))
	if err := handle(message.NewMessage("a", []byte("{"))); !millrace.IsPermanent(err) {
		t.Errorf("a bad body gave %v", err)
	}
	for range 2 {
		must(t, handle(message.NewMessage("a", []byte("7"))))
	}
	w.expect(7)
}

func TestAWrongUseOfTxNamesItsFix(t *testing.T) {
	w := newWorld(t, inbox.Config{}).migrated()
	for fix, handle := range map[string]message.NoPublishHandlerFunc{
		"Inbox.Wrap":       func(msg *message.Message) error { return inbox.Tx[pgx.Tx](msg.Context()).Commit(t.Context()) },
		"inbox.Tx[pgx.Tx]": w.Wrap("h", func(msg *message.Message) error { return inbox.Tx[*sql.Tx](msg.Context()).Commit() }),
	} {
		func() {
			defer func() {
				if got := fmt.Sprint(recover()); !strings.Contains(got, fix) {
					t.Errorf("%q lacks %q", got, fix)
				}
			}()
			_ = handle(message.NewMessage("a", nil))
		}()
	}
}
