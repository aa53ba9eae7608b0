package deadletter

import (
	"bytes"
	"context"
	"errors"
	"io"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
)

// A stored snapshot is cut into messages, so that max_message_size does not bound it.
const (
	maxPiece  = 1 << 20
	maxPieces = 256

	pieceTimeout = 5 * time.Second // for each to arrive
)

var errPieces = errors.New("its messages are not all there")

func (a *announcer) pieces() int { return (len(a.stored) + a.piece - 1) / a.piece }

// store renews the stored snapshot, and reports whether all of it is there.
func (a *announcer) store(ctx context.Context, conn *link.Conn) bool {
	if a.stored == nil {
		return false
	}
	err := a.renew(conn)
	// The rest follow after the next note, which must not lapse on a slow link.
	for began := time.Now(); err == nil && a.sent < a.pieces() && time.Since(began) < noteInterval; a.sent++ {
		rest := a.stored[a.sent*a.piece:]
		err = publishOne(ctx, conn, a.queue.sharedName(), amqp.Publishing{
			Type: snapshotType, MessageId: a.turn.offered.id, Body: rest[:min(len(rest), a.piece)],
			Headers: amqp.Table{"piece": int32(a.sent), "pieces": int32(a.pieces())},
		})
	}
	if err == nil {
		return a.sent == a.pieces()
	}
	a.sent = 0
	if limit, ok := wire.SizeLimitIn(err); ok && limit > 0 && limit < a.piece {
		if a.piece = limit; a.pieces() > maxPieces {
			a.stored, a.began = nil, false // to be encoded again, with fewer bodies
		}
	} else if code := codeOf(err); code == amqp.AccessRefused || code == amqp.PreconditionFailed {
		a.queue.config.Logger.Warn("millrace: other readers must wait for this pass", "queue", a.queue.name, "error", err)
		a.stored = nil
	}
	return false
}

// renew keeps the snapshot's queue from expiring, and empties it if sending must begin again.
func (a *announcer) renew(conn *link.Conn) error {
	name := a.queue.sharedName()
	ready, err := a.declare(conn, name, maxPieces)
	if a.missing++; ready >= a.sent {
		a.missing = 0
	}
	if err != nil || a.sent > 0 && a.missing < missingFor {
		return err
	}
	a.sent, a.missing = 0, 0
	// A purge would leave a stalled reader with its messages, and its claim to the queue.
	if err := call(conn.Channel, func(ch *amqp.Channel) error {
		_, err := ch.QueueDelete(name, false, false, false)
		return err
	}); err != nil {
		return err
	}
	_, err = a.declare(conn, name, maxPieces)
	return err
}

// fetchPieces reads a stored snapshot, and leaves it in its queue. Its consumer is
// exclusive, or two readers would each get a part: the second is refused, and tries again.
func fetchPieces(ctx context.Context, conn *link.Conn, queue, id string) (io.Reader, error) {
	var pieces []io.Reader
	err := call(conn.Channel, func(ch *amqp.Channel) error {
		if err := ch.Qos(maxPieces, 0, false); err != nil {
			return err
		}
		deliveries, err := ch.Consume(queue, "", false, true, false, false, nil)
		if err != nil {
			return err
		}
		for got, size := 0, 0; got == 0 || got < len(pieces); got++ {
			var d amqp.Delivery
			select {
			case d = <-deliveries:
			case <-time.After(pieceTimeout):
			case <-ctx.Done():
				return context.Cause(ctx)
			}
			i, _ := d.Headers["piece"].(int32)
			if n, _ := d.Headers["pieces"].(int32); got == 0 {
				pieces = make([]io.Reader, min(max(n, 0), maxPieces))
			}
			if size += len(d.Body); d.Type != snapshotType || d.MessageId != id || size > maxStored || i < 0 || int(i) >= len(pieces) || pieces[i] != nil {
				return errPieces
			}
			pieces[i] = bytes.NewReader(d.Body)
		}
		return nil
	})
	return io.MultiReader(pieces...), err
}
