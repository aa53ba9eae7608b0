package topology

import "time"

// DeadLetter says where a work queue's hopeless messages are parked. Several
// work queues may share the exchange, or the queue too; they must then give it
// the same options.
type DeadLetter struct {
	// Queue is the dead-letter queue's name. Default: "<work queue>.dlq".
	Queue string

	// Exchange is where dead letters are published. Default: the same name as
	// Queue.
	Exchange string

	// Key is the routing key of dead letters, and binds Queue to Exchange.
	// Default: none for a [Fanout] exchange, otherwise the same as Queue.
	Key string

	// Kind is the exchange's kind: [Fanout], [Direct] or [Topic]. Default:
	// Fanout; but Direct when there is a Key or the exchange has a name of its
	// own, so that queues which share it do not get each other's dead letters.
	Kind ExchangeKind

	// TTL is how long a dead letter is kept. After that the broker deletes it,
	// for good and without notice. Default: for ever.
	TTL time.Duration

	// MaxLength is how many dead letters the queue holds. When it is full it
	// refuses more, and those stay in their work queue. Default: no limit.
	MaxLength int
}

func (d DeadLetter) withDefaults(workQueue string) DeadLetter {
	if d.Queue == "" {
		d.Queue = workQueue + deadLetterSuffix
	}
	if d.Exchange == "" {
		d.Exchange = d.Queue
	}
	if d.Kind == "" {
		d.Kind = Direct
		if d.Key == "" && d.Exchange == d.Queue {
			d.Kind = Fanout
		}
	}
	if d.Key == "" && d.Kind != Fanout {
		d.Key = d.Queue
	}
	return d
}
