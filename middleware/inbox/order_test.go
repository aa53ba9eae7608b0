package inbox_test

import (
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/middleware/inbox"
	"github.com/millrace-go/millrace/router"
)

func TestWithAnOrderEachEffectComesOnceAndInItsPlace(t *testing.T) {
	w := newWorld(t, inbox.Config{}).migrated()
	rig := testrig.On(t, testbroker.Shared(t))
	var last testrig.Log[string]
	appendDigit := w.Handler("digits", func(msg *message.Message, tx pgx.Tx) error {
		if _, err := tx.Exec(msg.Context(), "UPDATE counters SET n = n * 10 + $1::text::int WHERE id = 0", msg.UUID); err != nil || middleware.Attempt(msg) > 1 {
			return err
		}
		return errFlaky
	})
	rig.Start(router.Consumer{Order: &router.Order{}}, func(msg *message.Message) error {
		if msg.UUID == "last" {
			last.Add(msg.UUID)
			return nil
		}
		return appendDigit(msg)
	})
	rig.Send("1", "2", "3", "2", "3", "4", "last")
	last.Wait(t, 1)
	w.expect(1234)
}
