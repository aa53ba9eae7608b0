package deadletter

import (
	"fmt"
	"slices"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
)

// backup is a durable queue beside the lock. It has a copy of each dead letter on which
// the limit is tried, and any that the dead-letter queue refused to take back. A pass
// that ends well deletes it. Otherwise the next one shows and puts back those that it does not meet.
type backup struct {
	name    string
	channel *amqp.Channel
	earlier []taken // that an earlier pass left, and this one has not met

	hasTrials bool // whose outcome is not yet known
	hasOthers bool
	offered   bool
}

// backupTag tells the tags of letters in the backup from those on the pass's channel.
const backupTag = 1 << 62

// openBackup returns nil if the account may not have the queue.
func (q *Queue) openBackup(conn *link.Conn) (*backup, error) {
	b := &backup{name: q.lockName() + ".backup"}
	if len(b.name) > wire.MaxShortString {
		return nil, nil
	}
	err := b.read(conn)
	if code := codeOf(err); code == amqp.AccessRefused || code == amqp.PreconditionFailed { // the latter at a limit on queues
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("deadletter: queue %q: %w", b.name, err)
	}
	return b, nil
}

func (b *backup) read(conn *link.Conn) (err error) {
	if b.channel, err = conn.Channel(); err != nil {
		return err
	}
	state, err := b.channel.QueueDeclare(b.name, true, false, false, false, amqp.Table{"x-queue-type": "classic"})
	for range state.Messages {
		raw, found, err := b.channel.Get(b.name, false)
		if err != nil || !found {
			return err
		}
		raw.DeliveryTag |= backupTag
		b.earlier = append(b.earlier, restore(raw))
	}
	return err
}

// met notes that a dead letter is in its queue.
func (b *backup) met(t *taken) error {
	if b == nil {
		return nil
	}
	i := slices.IndexFunc(b.earlier, func(other taken) bool { return t.equals(&other) })
	if i < 0 {
		return nil
	}
	return b.remove(b.earlier[i].DeliveryTag)
}

func (b *backup) remove(tag uint64) error {
	b.earlier = slices.DeleteFunc(b.earlier, func(t taken) bool { return t.DeliveryTag == tag })
	return b.channel.Ack(tag&^backupTag, false)
}

func (b *backup) offer() []taken {
	if b.offered {
		return nil
	}
	b.offered = true
	return slices.Clone(b.earlier)
}

// clear drops the copies made for trials. Beside others they stay, for the next pass to meet.
func (b *backup) clear() error {
	if b == nil || !b.hasTrials || b.hasOthers {
		return nil
	}
	b.hasTrials = false
	_, err := b.channel.QueuePurge(b.name, false)
	return err
}

func (b *backup) close() error {
	if b == nil {
		return nil
	}
	if !b.hasTrials && !b.hasOthers && len(b.earlier) == 0 {
		if _, err := b.channel.QueueDelete(b.name, false, false, false); err != nil {
			return err
		}
	}
	return b.channel.Close()
}
