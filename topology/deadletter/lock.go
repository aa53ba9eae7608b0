package deadletter

import (
	"fmt"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/wire"
)

func (q *Queue) lockName() string { return q.name + ".reader" }

// lock keeps two passes from sharing the messages between them. The broker
// deletes an exclusive queue with its connection, so a crash frees it. A pass
// that cannot have such a queue goes without, and another shows as another reader.
func (p *pass) lock() (locked bool, _ error) {
	if len(p.lockName()) > wire.MaxShortString {
		return false, nil
	}
	for deadline := time.Now().Add(p.config.Patience); ; {
		p.watchdog.Reset(stuck)
		err := call(p.conn.Channel, func(ch *amqp.Channel) error {
			_, err := ch.QueueDeclare(p.lockName(), false, false, true, false, amqp.Table{"x-queue-type": "classic"})
			return err
		})
		switch code := codeOf(err); {
		case code == amqp.AccessRefused:
			return false, nil
		case code != amqp.ResourceLocked && code != amqp.NotFound:
			return err == nil, err
		case time.Now().After(deadline):
			return false, fmt.Errorf("%w: %q is being listed, replayed or deleted elsewhere: try again when that has ended", ErrBusy, p.name)
		case !backoff.Sleep(p.ctx, 50*time.Millisecond):
			return false, p.ctx.Err()
		}
	}
}

// unlock frees the lock for the caller's next pass. Closing the connection frees
// it too, but only some time after the broker has answered the close. While the
// pass's channel is open it may hold messages, so then the lock is left to that.
func (p *pass) unlock() {
	if !p.locked || p.channel != nil && !p.channel.IsClosed() {
		return
	}
	p.watchdog.Reset(unlockTimeout)
	_ = call(p.conn.Channel, func(ch *amqp.Channel) error { // if this fails, the close does it
		_, err := ch.QueueDelete(p.lockName(), false, false, false)
		return err
	})
}

// turn is what a pass tells others while it has the lock.
type turn struct{}

func (p *pass) seen(amqp.Delivery) {}

// chose is called for each letter that the filter chose, before it is visited.
func (p *pass) chose(*Letter) {}

// removed is called once a chosen letter has been replayed or deleted.
func (p *pass) removed(uint64) {}
