package consume

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

// consumer hands one work queue's messages to its feed's workers.
type consumer struct {
	config   Config
	layout   topology.Queue
	source   string // the queue that is consumed
	link     *link.Link
	handling *atomic.Int64 // messages that are handed out, on the whole link
	report   report.Reporter
	values   context.Context // never ends
	convict  message.HandlerFunc

	feed   *feed
	rank   int // in the feed's pool
	mail   mailbox
	begin  chan struct{}
	vitals vitals
	tasks  sync.WaitGroup

	stopping, aborted context.Context
	stop, abort       context.CancelFunc

	// The rest is the owner's.
	exclusive struct { // the queue, if the config asks for one
		conn *link.Conn
		name string
	}
	session      *session
	backlog      []*parcel
	carried      int // parcels that a goroutine has
	active       int // those of them that are not held
	heldBytes    int
	settled      uint64
	moving       int
	short        bool      // of a worker
	unfinished   int       // parcels that Abort cut short; readable once the feed is done
	excusedUntil time.Time // until then redeliveries are put down to this process's own troubles
	trials       trials
}

func newConsumer(ctx context.Context, f *feed, config Config, r report.Reporter) (*consumer, error) {
	park, err := middleware.DeadLetter(config.Stack)
	if err != nil {
		return nil, err
	}
	c := &consumer{
		feed: f, config: config, layout: config.Stack.Queue.WithDefaults(), source: config.Source(), report: r,
		values:  context.WithoutCancel(ctx),
		convict: park(func(*message.Message) ([]*message.Message, error) { return nil, errCrash }),
		begin:   make(chan struct{}),
		trials:  trials{scope: processIfQuiet},
	}
	observe, _ := middleware.Observe(config.Stack) // never fails
	c.convict = observe(c.convict)
	c.mail.bell = make(chan struct{}, 1)
	c.stopping, c.stop = context.WithCancel(context.Background())
	c.aborted, c.abort = context.WithCancel(context.Background())
	return c, nil
}

// queue is the name that the broker knows.
func (c *consumer) queue() string { return cmp.Or(c.exclusive.name, c.source) }

// hasSideQueues is false where there is nothing to watch, and nowhere to set a
// suspect aside.
func (c *consumer) hasSideQueues() bool { return !c.config.DeadLetters && !c.config.Exclusive }

func (c *consumer) emit(e millrace.Event) {
	if e.Kind == millrace.EventInterrupted {
		c.vitals.setTrouble(e.Err)
	}
	e.Queue, e.Handler = c.source, c.config.Stack.Name
	c.report.Emit(e)
}
