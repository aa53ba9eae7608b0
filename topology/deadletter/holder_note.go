package deadletter

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/link"
)

// The types of the stored messages. A reader ignores any other, so a change that
// is more than a new field needs a new number.
const (
	noteType     = "millrace.holder.v1"
	snapshotType = "millrace.snapshot.v1"
)

const (
	announceAfter = 50 * time.Millisecond  // a shorter pass writes nothing
	storeAfter    = 500 * time.Millisecond // behind a shorter one, a reader may as well wait
	noteInterval  = time.Second
	noteLifetime  = 5 * time.Second  // and so how long a killed holder's note can be taken for the next one's
	queueLifetime = 15 * time.Second // after its last use

	// missingFor is the number of intervals after which a stored snapshot has been
	// lost, or is with a reader that has stalled.
	missingFor = 3
)

// note is what a holder tells other processes. The lock itself cannot: no other
// connection may read an exclusive queue, or even its arguments.
type note struct {
	Holder
	Turn     string `json:"turn"`               // differs for each pass
	Snapshot string `json:"snapshot,omitempty"` // the message id of the stored one
	Gone     []byte `json:"gone,omitempty"`     // a bit for each of its letters
}

// These are as long as the lock's name, so they fit wherever that does.
func (q *Queue) noteName() string   { return q.name + ".holder" }
func (q *Queue) sharedName() string { return q.name + ".shared" }

// readNote returns nil if there is none just now. It hands the note back, and others
// find the queue empty for that moment. A note is true only while the lock is held.
func (q *Queue) readNote(conn *link.Conn) (*note, error) {
	var d amqp.Delivery
	err := call(conn.Channel, func(ch *amqp.Channel) (err error) {
		d, _, err = ch.Get(q.noteName(), false)
		return err
	})
	if d.Type != noteType {
		return nil, err
	}
	var n note
	if err := json.Unmarshal(d.Body, &n); err != nil {
		return nil, err
	}
	n.Who, n.Doing = printable(n.Who), printable(n.Doing)
	return &n, nil
}

// announcer keeps a turn's note, and the snapshot that it offers, on the broker.
// It has a connection of its own, because during an alarm a publish blocks the
// connection, and the pass's must go on. Whatever fails, the pass does not.
type announcer struct {
	queue *Queue
	turn  *turn
	held  func() bool // whether the pass still has its connection, and so the lock

	declared map[string]bool // the queues to delete afterwards

	began   bool        // to encode the snapshot
	encoded chan []byte // nil unless that is under way
	stored  []byte      // its result
	piece   int         // the bytes of it in each message
	sent    int         // the messages that the broker has taken
	missing int         // intervals for which they have not all been in their queue
}

func (a *announcer) run(ctx context.Context) {
	for wait := announceAfter; backoff.Sleep(ctx, wait) && a.held(); wait = noteInterval {
		err := a.serve(ctx)
		if code := codeOf(err); code == amqp.AccessRefused || code == amqp.PreconditionFailed {
			a.queue.config.Logger.Debug("millrace: other readers cannot be told who holds the queue", "queue", a.queue.name, "error", err)
			break
		}
	}
	if a.encoded != nil {
		<-a.encoded
	}
}

func (a *announcer) serve(ctx context.Context) error {
	conn, err := a.queue.dial(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	// A blocked connection answers nothing, not even a goodbye.
	defer context.AfterFunc(ctx, func() { time.AfterFunc(250*time.Millisecond, conn.Abort) })()

	for wait := storeAfter; a.held(); wait = noteInterval {
		var snapshot string
		var gone []byte
		if a.store(ctx, conn) {
			snapshot, gone = a.turn.offered.id, a.turn.offered.goneBits()
		}
		n := a.turn.note() // last, so that it counts all that are gone
		n.Snapshot, n.Gone = snapshot, gone
		body, _ := json.Marshal(n) // never fails
		msg := amqp.Publishing{Type: noteType, ContentType: "application/json", Body: body, Expiration: strconv.FormatInt(noteLifetime.Milliseconds(), 10)}
		if _, err := a.declare(conn, a.queue.noteName(), 1); err != nil {
			return err
		}
		if err := publishOne(ctx, conn, a.queue.noteName(), msg); err != nil {
			return err
		}
		if a.sent > 0 && a.sent < a.pieces() {
			wait = lockPoll
		}
		select {
		case <-ctx.Done():
			return nil
		case a.stored = <-a.encoded:
			a.encoded = nil
		case <-time.After(wait):
			a.encode(ctx)
		}
	}
	return nil
}

// encode works in the background, so that the note does not lapse meanwhile.
func (a *announcer) encode(ctx context.Context) {
	offered := a.turn.offered
	if a.began || offered == nil {
		return
	}
	encoded, limit := make(chan []byte, 1), min(maxStored, a.piece*maxPieces)
	a.began, a.encoded = true, encoded
	go func() {
		body, err := offered.encode(ctx, limit)
		if errors.Is(err, errTooLarge) {
			a.queue.config.Logger.Warn("millrace: other readers must wait for this pass", "queue", a.queue.name, "error", err)
		}
		encoded <- body
	}()
}

// declare makes or renews a queue for so many messages. It is durable only because
// RabbitMQ 4.3 refuses any other that is not exclusive. Its dead-letter route
// leads nowhere, so that no policy sends old notes among real dead letters.
func (a *announcer) declare(conn *link.Conn, name string, length int64) (ready int, err error) {
	err = call(conn.Channel, func(ch *amqp.Channel) error {
		state, err := ch.QueueDeclare(name, true, false, false, false, amqp.Table{
			"x-queue-type": "classic", "x-expires": queueLifetime.Milliseconds(), "x-max-length": length, "x-overflow": "drop-head",
			"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "", "x-millrace-sharing": int64(1),
		})
		ready = state.Messages
		return err
	})
	if err == nil {
		a.declared[name] = true
	}
	return ready, err
}

// publishOne waits for the confirm, so that nothing piles up during an alarm.
func publishOne(ctx context.Context, conn *link.Conn, queue string, msg amqp.Publishing) error {
	return call(conn.Channel, func(ch *amqp.Channel) error {
		closed := ch.NotifyClose(make(chan *amqp.Error, 1))
		if err := ch.Confirm(false); err != nil {
			return err
		}
		confirm, err := ch.PublishWithDeferredConfirm("", queue, false, false, msg)
		if err != nil {
			return err
		}
		if acked, err := confirm.WaitContext(ctx); acked || err != nil {
			return err
		}
		select {
		case cause := <-closed:
			if cause != nil {
				return cause
			}
		default:
		}
		return fmt.Errorf("the broker did not take a message for %q", queue)
	})
}
