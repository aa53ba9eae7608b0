package middleware

import (
	"cmp"
	"errors"
	"fmt"
	"math"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/codec"
	"github.com/millrace-go/millrace/internal/delivery"
)

// PoisonConfig says which messages never reach the handler. The checks run in
// the order of the fields.
type PoisonConfig struct {
	// MaxBytes is the largest body, before and after it is decompressed. Default: 16 MiB.
	// With none of MaxBytes, JSON and Schema set, the guard decompresses nothing: the
	// default then applies where a typed handler or [millrace.Body] does. With math.MaxInt
	// any body may arrive, and the default still limits what it decompresses to.
	MaxBytes int

	// JSON requires a JSON body other than null, nested at most 10,000 deep. A
	// byte-order mark may come first.
	JSON bool

	// Schema is a JSON Schema that the body must meet, and implies JSON. It may
	// refer only to itself: no file is read and nothing is fetched. With it, a
	// body may nest 128 deep.
	Schema []byte

	// Check is the user's own. An error or a panic refuses the message. It runs
	// outside the timeout, and gets the message as it arrived; see [millrace.Body].
	Check func(*message.Message) error

	// Strategy is what becomes of a refused message. Default: [PoisonPark].
	Strategy PoisonStrategy

	watcher delivery.Watcher // nil unless it guards an RPC server
}

// PoisonStrategy is what becomes of a message that the poison guard refuses.
type PoisonStrategy int

const (
	// PoisonPark sends it to the dead-letter queue, with the cause.
	PoisonPark PoisonStrategy = iota

	// PoisonReject leaves it to the work queue's own dead-letter exchange,
	// without the cause; a queue that has none deletes it. Only Millrace's
	// subscriber can reject, so with any other the message is parked.
	PoisonReject

	// PoisonDrop acks it. It is gone for good.
	PoisonDrop
)

// PoisonGuard keeps malformed messages from the handler, and spends no retry on
// them. It reads Config.Poison; unless it drops, it needs Queue and Publisher too.
//
// It acks a refused message once its strategy is carried out, and leaves the
// context's deadline alone. It goes outside [Dedup] and [Timeout].
func PoisonGuard(c Config) (message.HandlerMiddleware, error) {
	g := &guard{base: c.base(), PoisonConfig: c.Poison, ownLimit: c.Poison.MaxBytes != 0 && c.Poison.MaxBytes != math.MaxInt}
	g.MaxBytes = cmp.Or(g.MaxBytes, codec.DefaultLimit)
	err := checkCount("Poison.MaxBytes", g.MaxBytes)
	if err != nil {
		return nil, err
	}
	if g.JSON || len(g.Schema) > 0 {
		if g.json, err = newJSONCheck(g.Schema); err != nil {
			return nil, err
		}
	}
	switch {
	case g.Strategy < PoisonPark || g.Strategy > PoisonDrop:
		return nil, fmt.Errorf("middleware: Poison.Strategy is %d: use PoisonPark, PoisonReject or PoisonDrop", g.Strategy)
	case g.Strategy == PoisonReject && rejectsRetry(c.Queue):
		return nil, fmt.Errorf("middleware: Poison.Strategy is PoisonReject, but on queue %q a reject is a retry: use PoisonPark", c.Queue.Name)
	case g.Strategy != PoisonDrop:
		if g.parker, err = newParker(c); err != nil {
			return nil, err
		}
		return placed(c, g.base, g.handle), nil
	}
	return g.forOwnQueue(g.handle), nil
}

type guard struct {
	*base
	PoisonConfig
	ownLimit bool
	json     *jsonCheck
	parker   *parker
}

func (g *guard) handle(f *flight, msg *message.Message, next message.HandlerFunc) ([]*message.Message, error) {
	if g.parker != nil && f.past().Pending == pendingPark {
		f.paced.Store(true)
		return nil, g.parker.send(f, f.original(), nil)
	}
	if g.ownLimit {
		if _, encoding := codec.Labels(msg); encoding != "" {
			msg.SetContext(codec.WithLimit(msg.Context(), g.MaxBytes))
		}
	}
	cause := millrace.Malformed(protect(func() error { return g.inspect(msg) }))
	if cause == nil && g.watcher != nil {
		return g.watch(f, msg, next)
	}
	if cause == nil {
		return next(msg)
	}
	f.paced.Store(true)
	event := millrace.Event{Attempt: f.attempt(), Reason: millrace.ReasonMalformed, Category: millrace.CategoryOf(cause), Err: cause}
	switch {
	case f.returning(msg.Context()):
		return nil, interrupted(cause)
	case g.Strategy == PoisonDrop:
		event.Kind = millrace.EventDropped
	case g.Strategy == PoisonReject && f.control != nil && f.control.Reject():
		event.Kind = millrace.EventRejected
	default:
		return nil, g.parker.park(f, cause, f.attempt())
	}
	f.diverted.Store(true)
	g.emit(f, event)
	if g.watcher != nil {
		g.watcher.Dropped(f.originalInContext(), event.Reason, cause)
	}
	return nil, nil
}

func (g *guard) inspect(msg *message.Message) error {
	if len(msg.Payload) > g.MaxBytes {
		return fmt.Errorf("the body is %d bytes long, over the limit of %d", len(msg.Payload), g.MaxBytes)
	}
	if err := g.inspectDecoded(msg); err != nil {
		return err
	}
	if g.Check != nil {
		return g.Check(msg)
	}
	return nil
}

func (g *guard) inspectDecoded(msg *message.Message) error {
	if g.json == nil && !g.ownLimit {
		return nil
	}
	body, err := codec.Read(msg)
	switch {
	case g.json == nil && !errors.Is(err, codec.ErrTooLarge):
		return nil // the handler may know an encoding that Millrace does not
	case err != nil:
		return err
	}
	if err := g.json.check(body); err != nil {
		return cmp.Or(codec.Unlabelled(body.Data), err)
	}
	return nil
}
