package testinbox

import (
	"context"
	"database/sql"
	"errors"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/middleware/inbox"
	"github.com/millrace-go/millrace/publisher/outbox"
)

// store gives the outbox nothing of the handler's context.
func store(out *outbox.Outbox, msg *message.Message) error {
	own := message.NewMessage(msg.UUID, nil)
	if tx, ok := inbox.Tx[any](msg.Context()).(pgx.Tx); ok {
		nested, err := tx.Begin(msg.Context())
		if err != nil {
			return err
		}
		return out.Bind(nested).Publish("q", own)
	}
	return out.BindSQL(inbox.Tx[outbox.SQLTx](msg.Context())).Publish("q", own)
}

func (s *service) claim(msg *message.Message) (err error) {
	do := func() (int, error) { return 0, nil }
	switch tx := inbox.Tx[any](msg.Context()).(type) {
	case pgx.Tx:
		_, err = inbox.Idempotent(context.Background(), s.in, tx, msg.UUID, do)
	case *sql.Tx:
		_, err = inbox.IdempotentSQL(context.Background(), s.in, tx, msg.UUID, do)
	default:
		return errors.ErrUnsupported
	}
	return err
}

func lockedTables(t *testing.T, l Library) {
	direct := testbroker.Database(t)
	s := newService(t, l, direct, direct, 6)
	pool := testdb.Pool(t, direct, 2)
	out, err := outbox.New(outbox.Config{Pool: pool})
	must(t, err)
	must(t, out.Migrate(t.Context()))
	lock, err := pool.Begin(t.Context())
	must(t, err)
	defer lock.Rollback(context.Background()) //nolint:errcheck // it has ended, unless the test fails
	_, err = lock.Exec(t.Context(), "LOCK millrace_outbox, millrace_idempotency")
	must(t, err)

	s.timeout = 3 * time.Second
	handlers := map[string]Handle{
		"outbox": func(msg *message.Message, _ Exec) error { return millrace.Permanent(store(out, msg)) },
		"key": func(msg *message.Message, _ Exec) error {
			if err := s.claim(msg); !errors.Is(err, errors.ErrUnsupported) {
				return err
			}
			return store(out, msg)
		},
		"lock_timeout": func(msg *message.Message, exec Exec) error {
			return errors.Join(exec(msg.Context(), "SET LOCAL lock_timeout = '1s'"), store(out, msg))
		},
	}
	// One of these two waits in its own statement, for the row that the other holds.
	handlers["row 1"] = func(msg *message.Message, exec Exec) error { return errors.Join(bump(msg, exec), store(out, msg)) }
	handlers["row 2"] = handlers["row 1"]
	for id, handle := range handlers {
		s.send(handle, id)
	}
	testbroker.Eventually(t, "each message to fail", func() bool {
		failed := map[string]bool{}
		for _, e := range append(s.Of(millrace.EventRetried), s.Of(millrace.EventDropped)...) {
			failed[e.MessageID] = true
		}
		return len(failed) == len(handlers)
	})
	s.WantNone(t, millrace.EventDropped)
	s.Wait(t, millrace.EventHazard, 1)
	must(t, lock.Rollback(t.Context()))
	s.finish(2, 0)

	s.timeout = time.Second
	s.send(func(msg *message.Message, _ Exec) error {
		for msg.Context().Err() == nil {
			if err := store(out, msg); err != nil {
				return err
			}
		}
		return nil
	}, "it stores without end")
	s.finish(2, 1)
}
