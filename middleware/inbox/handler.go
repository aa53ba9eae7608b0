package inbox

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/pg"
	"github.com/millrace-go/millrace/internal/pgschema"
)

const maxConflicts = 20 // within one attempt

var errNacked = errors.New("the handler nacked the message")

// Unless a limit is set already, the server is to end the transaction soon after its
// deadline, in case it never learns that the connection has closed.
const recordMessage = `
	INSERT INTO millrace_inbox (handler, message_id, expires_at) VALUES ($1, $2, now() + $3::interval) ON CONFLICT DO NOTHING
	RETURNING CASE WHEN current_setting('idle_in_transaction_session_timeout') = '0' THEN set_config('idle_in_transaction_session_timeout', $4, true) END`

// handler runs one of the user's functions, each time in a transaction.
type handler struct {
	*Inbox
	name    string
	options pg.Options
	call    func(*message.Message, *pg.Tx) error
}

func (h *handler) handle(msg *message.Message) error {
	id := h.config.ID(msg)
	if id == "" {
		return millrace.Malformed(ErrNoID)
	}
	ctx, began, key := msg.Context(), time.Now(), recordKey{storable(h.name), storable(id)}
	for tries := 1; ; tries++ {
		dropped := h.dropsPrepared.Load()
		err := h.once(msg, id, key, dropped)
		if err == nil {
			h.doubts.forget(key)
			return nil
		}
		again := isConflict(err) || !dropped && h.startDroppingPrepared(err)
		if again && tries < maxConflicts && backoff.Sleep(ctx, backoff.Jitter(backoff.Exponential(tries, 2*time.Millisecond, backoff.Pause))) {
			continue
		}
		if _, ours := errtype.As[delivery.ExcusedError](err); ours && !errors.Is(err, delivery.ErrBatchInTx) {
			if h.outage.Failed(controlOf(msg), err); isWait(err) {
				h.outage.Waited(time.Since(began))
			}
			// With no middleware further out, the message comes straight back.
			backoff.Sleep(ctx, min(backoff.Pause-time.Since(began), timeLeft(ctx)/4))
		}
		return err
	}
}

// controlOf also knows the adoption kit's messages whose topic is not their queue's name.
func controlOf(msg *message.Message) delivery.Control {
	if relay, ok := msg.Context().Value(delivery.Key{}).(delivery.Relay); ok && relay.Owns(msg) {
		return relay
	}
	return delivery.ControlOf(msg)
}

// defaultID goes back to the delivery if the service's own marshaler found no UUID in it.
func defaultID(msg *message.Message) string {
	if msg.UUID != "" {
		return msg.UUID
	}
	if control := controlOf(msg); control != nil {
		return control.Original().UUID
	}
	return ""
}

// once records first. A copy that runs at the same time waits there for the outcome.
func (h *handler) once(msg *message.Message, id string, key recordKey, dropPrepared bool) error {
	attempt := msg.Context()
	w := newWatch(attempt, &h.heldUp, func(cost int) bool { return h.doubts.allow(key, cost) })
	defer w.close()

	tx, err := h.db.Begin(w.ctx, h.options)
	if err != nil {
		return notRecorded(attempt, err)
	}
	defer func() { _ = tx.Rollback() }()
	if dropPrepared {
		tx.DropPrepared()
	}
	n, err := tx.Exec(w.ctx, recordMessage, key.handler, key.id, h.config.TTL, w.idleLimit())
	if err == nil {
		err = w.recorded(tx.Tx)
	}
	if err != nil {
		if pg.IsOutage(err) && w.ctx.Err() == nil { // the connection may be to what is now a standby
			tx.CloseIdle()
			w.close()
		}
		return notRecorded(attempt, pgschema.Explain(err))
	}
	if n == 0 {
		h.outage.Worked()
		h.report.Emit(millrace.Event{Kind: millrace.EventDuplicate, Handler: h.name, MessageID: cmp.Or(msg.UUID, id)})
		return nil
	}

	ctx, stop := w.waits.Watch(w.ctx, tx.Tx)
	defer stop()
	msg.SetContext(context.WithValue(ctx, txKey{}, tx.Driver()))
	defer msg.SetContext(attempt)
	if err = h.call(msg, tx.Tx); err == nil && chans.IsClosed(msg.Nacked()) {
		return errNacked
	}
	var broken bool
	if err == nil {
		end := w.waits.Start(ctx)
		err = commit(tx)
		end(nil) // a timeout of the server's here is that of the handler's deferred constraints
		broken = pg.IsOutage(err)
	} else {
		ended := tx.Rollback() // IdempotentSQL has done that if it found the connection broken
		broken = pg.IsOutage(ended) || errors.Is(ended, sql.ErrTxDone) && pg.IsOutage(err)
	}
	if err == nil {
		h.outage.Worked()
		return nil
	}
	return w.blame(err, broken)
}

func commit(tx *pg.OwnTx) error {
	switch err := tx.Commit(); {
	case err == nil:
		return nil
	case errors.Is(err, sql.ErrTxDone), errors.Is(err, pgx.ErrTxClosed):
		return fmt.Errorf("inbox: the transaction has ended already, though a handler must neither commit nor roll back: %w", err)
	default:
		return fmt.Errorf("inbox: committing: %w", err)
	}
}

// startDroppingPrepared reports whether that cures err.
func (in *Inbox) startDroppingPrepared(err error) bool {
	if !pg.IsLostStatement(err) || !cachedByPgx.MatchString(err.Error()) {
		return false
	}
	if !in.dropsPrepared.Swap(true) {
		in.report.Log().Warn("millrace: a pooler does not keep the prepared statements of the inbox's handlers, so from now on "+
			"each transaction prepares its own, which is slower: "+poolerFix, "error", err)
	}
	return true
}

func isConflict(err error) bool {
	state := pg.State(err)
	return state == "40001" || state == "40P01"
}
