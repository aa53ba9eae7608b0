package batch

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/middleware"
)

const inboxFix = "take it off the router, and call the inbox's handler for each message inside the batch handler, " +
	"or write the batch with ON CONFLICT DO NOTHING; until then messages wait, and spend no attempts"

// Like a store that is set up wrongly, these are no message's fault.
var (
	errNoDelivery = misconfigured(errors.New("a middleware or subscriber decorator has made a new message without the old one's context, " +
		"so it cannot join a batch: give it msg.Context()"))
	errInbox = misconfigured(fmt.Errorf("%w: %s", delivery.ErrBatchInTx, inboxFix))
)

func misconfigured(err error) error {
	return delivery.ExcusedError{Err: millrace.Categorize(err, millrace.CategoryConfiguration)}
}

// entry is an attempt as Millrace's middlewares know it. The user's come after those, and may
// replace the message or its context.
type entry struct {
	control      Gatherer
	attempt      int
	failedBefore bool // also if that spent no attempt

	joining sync.Mutex // a delivery is one member at a time, whatever a middleware makes of it

	notOwn atomic.Pointer[error] // what Join last returned, unless the handler gave that for this message
}

type entryKey struct{}

// Enter is the last of Millrace's middlewares. It notes what [Handler.Join] needs, and keeps the
// user's from acking or parking a message that has had no outcome of its own.
func (h *Handler) Enter(next message.HandlerFunc) message.HandlerFunc {
	return func(msg *message.Message) ([]*message.Message, error) {
		control, ok := msg.Context().Value(delivery.Key{}).(Gatherer)
		if !ok {
			return nil, errNoDelivery
		}
		e := &entry{control: control, attempt: middleware.Attempt(msg)}
		e.failedBefore = e.attempt > 1 || !delivery.HistoryOf(msg.Metadata, control.Queue()).Last.IsZero()
		msg.SetContext(context.WithValue(msg.Context(), entryKey{}, e))
		h.entries.Store(msg, e)
		defer h.entries.Delete(msg)
		out, err := next(msg)
		if notOwn := e.notOwn.Load(); notOwn != nil && (err == nil || isFree(*notOwn)) {
			return nil, *notOwn
		}
		return out, err
	}
}

// Join returns once msg has been in a batch, with its own error.
func (h *Handler) Join(msg *message.Message) error {
	found := msg.Context().Value(entryKey{})
	if found == nil {
		found, _ = h.entries.Load(msg)
	}
	e, ok := found.(*entry)
	switch {
	case !ok:
		return errNoDelivery
	case msg.Context().Value(delivery.TxKey{}) != nil:
		h.warnOfInbox.Do(func() { // for good: the router's middlewares do not change
			e.control.Warn(millrace.Hazard{Kind: millrace.HazardStore, Severity: millrace.SeverityCritical, Text: delivery.ErrBatchInTx.Error(), Fix: inboxFix})
		})
		e.notOwn.Store(&errInbox)
		return errInbox
	}
	e.joining.Lock()
	defer e.joining.Unlock()
	m := &Member{entry: e, msg: msg, done: make(chan struct{})}
	e.control.Gather(m)
	err := m.await()
	if e.notOwn.Store(nil); !m.own {
		e.notOwn.Store(&err)
	}
	return err
}
