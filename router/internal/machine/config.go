package machine

import (
	"time"

	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/router/internal/rate"
)

// The driver keeps to these two.
const (
	// CopyTimeout is how long a [Copy] or [Write] may take. A [Fetch], [Read] or [Sync] that takes
	// longer holds up nothing else.
	CopyTimeout = 5 * time.Second

	// LookEvery is how often [Machine.Looked] is called for each source.
	LookEvery = 5 * time.Second
)

const (
	// DefaultConsumerTimeout is RabbitMQ's.
	DefaultConsumerTimeout = wire.ConsumerTimeout

	// DefaultSolitude is that of [Config.Solitude].
	DefaultSolitude = 40 * time.Second
)

// Config sets up a [Machine]. It has no defaults.
type Config struct {
	Sources           []Source // highest level first
	Workers, Prefetch int
	WidePrefetch      int // takes the place of Prefetch while messages are quick and small, unless it is 0
	NackDelay         time.Duration

	AtMostOnce   bool
	Serial       bool // a message starts only when the one before it has been settled
	SingleActive bool // the queue has a single active consumer
	KeepConsumer bool // the queue is never left without one: what it is sent during a pause waits here
	OneConsumer  bool // a channel cannot have two, even for a moment
	Patient      bool // a nacked message makes way for others at once
	Counted      bool // the queue counts redeliveries: it is a quorum queue
	Foreign      bool // others declared the queue, so it may drop what is handed back too often

	Order *Order // needs one source, and takes the place of Serial

	Rate  *Rate
	Batch *Batching

	HasSuspects bool // there is a suspects queue, or with an Order a notes queue
	Tracing     bool // redeliveries are moved or noted there
	Solitude    time.Duration

	ConsumerTimeout time.Duration // the broker's, as far as it is known
	BodyCopies      int           // how many copies of its body a delivery keeps in memory
}

// Order keeps the deliveries of each key in order.
type Order struct {
	OneKey bool // all have the same. Otherwise those with an empty one have no order
	Block  bool // a message that is to be parked waits instead

	// Limited is for a queue that may have the broker's default delivery limit. A
	// message is then parked before the broker would drop it.
	Limited bool
}

// Rate limits how often attempts start.
type Rate struct {
	rate.Limit
	Keyed  bool
	Shared bool // a granter has the permits
	Screen bool // a delivery that has to wait first runs without a permit, in case it is a duplicate
}

// Batching has the handler called for many runs at once. Workers/Size batches can run at a time.
type Batching struct {
	Size, MaxBytes int
	Wait           time.Duration
}

// Source is one priority level's queue on one shard.
type Source struct {
	Queue  string
	Level  int
	Weight int // the level's share of the workers, or 0 for strict order
}
