package consume

import (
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

// Consumer hands one queue's messages to a pool of workers.
type Consumer struct {
	config   Config
	layout   topology.Queue
	source   string // the queue that is consumed
	link     *link.Link
	handling *atomic.Int64 // messages that are handed out, on the whole link
	report   report.Reporter
	values   context.Context // never ends
	convict  message.HandlerFunc

	out     chan *message.Message
	mail    mailbox
	started chan error // answers Open, then Begin
	begin   chan struct{}
	done    chan struct{}
	tasks   sync.WaitGroup

	stopping, aborted context.Context
	stop, abort       context.CancelFunc

	// The rest is the owner's.
	session      *session
	backlog      []*parcel
	idle         []int // workers' numbers
	carried      int   // parcels that a goroutine has
	active       int   // those of them that are not held
	heldBytes    int
	moving       int
	unfinished   int       // parcels that Abort cut short; readable once done is closed
	excusedUntil time.Time // until then redeliveries are put down to this process's own troubles
	trials       trials
}

func newConsumer(ctx context.Context, config Config, r report.Reporter) (*Consumer, error) {
	park, err := middleware.DeadLetter(config.Stack)
	if err != nil {
		return nil, err
	}
	c := &Consumer{
		config: config, layout: config.Stack.Queue.WithDefaults(), source: config.Source(), report: r,
		values:  context.WithoutCancel(ctx),
		convict: park(func(*message.Message) ([]*message.Message, error) { return nil, errCrash }),
		out:     make(chan *message.Message),
		started: make(chan error, 2), begin: make(chan struct{}), done: make(chan struct{}),
		trials: trials{scope: processIfQuiet},
	}
	c.mail.bell = make(chan struct{}, 1)
	c.stopping, c.stop = context.WithCancel(context.Background())
	c.aborted, c.abort = context.WithCancel(context.Background())
	for worker := config.Workers; worker > 0; worker-- {
		c.idle = append(c.idle, worker)
	}
	return c, nil
}

// Begin starts the intake, and returns once the broker has the consumer or ctx
// has ended. It is called once.
func (c *Consumer) Begin(ctx context.Context) error {
	defer context.AfterFunc(ctx, c.Stop)()
	close(c.begin)
	err := <-c.started
	if err != nil {
		<-c.done
	}
	return err
}

// Messages is closed when the consumer is done.
func (c *Consumer) Messages() <-chan *message.Message { return c.out }

// Stop ends the intake. The consumer is done once its handlers are.
func (c *Consumer) Stop() { c.stop() }

// Abort also cancels the handlers' contexts, and waits for them no longer.
func (c *Consumer) Abort() {
	c.stop()
	c.abort()
}

func (c *Consumer) finished() bool {
	select {
	case <-c.done:
		return true
	default:
		return false
	}
}

func (c *Consumer) emit(e millrace.Event) {
	e.Queue, e.Handler = c.source, c.config.Stack.Name
	c.report.Emit(e)
}
