package consume

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/topology"
)

// slowAnswer is when the broker stops waiting for a quorum queue's leader, and
// says that the queue is empty.
const slowAnswer = 250 * time.Millisecond

var errForgotten = errors.New("the broker no longer lists any consumer on the queue")

// watcher asks the broker what it sends no notice of: the depths, suspects that
// another replica left, side queues that were deleted, and a consumer that it has
// forgotten.
type watcher struct {
	queue   *queue
	binder  *binder
	stepper *stepper
	source  int

	complaint string // the last that was logged; check's alone

	mu     sync.Mutex
	depths []millrace.QueueDepth
}

// check looks, and repairs what it can.
func (w *watcher) check(c *channel) {
	forgotten, err := w.look(c.conn, c.name)
	if forgotten {
		c.end(errForgotten)
	}
	if e, ok := errtype.As[*amqp.Error](err); !ok || e.Code != amqp.NotFound || !w.queue.config.hasSideQueues() {
		return
	}
	if err := w.binder.declare(c.conn, w.queue.declarer(c.conn)); err != nil && err.Error() != w.complaint && c.ctx.Err() == nil {
		w.complaint = err.Error()
		w.queue.report.Log().Error("millrace: a side queue is missing", "queue", w.queue.name, "error", err)
	}
}

// look asks about each queue that it may, tells the machine, and returns the first failure.
// The broker knows the work queue by name, which for a listener changes with the connection.
func (w *watcher) look(conn *link.Conn, name string) (forgotten bool, first error) {
	var channel *amqp.Channel
	var depths []millrace.QueueDepth
	look, before := machine.Look{Messages: machine.Unknown, Consumers: machine.Unknown, Suspects: machine.Unknown}, w.lastDepths()
	for _, depth := range w.watched() {
		if channel == nil || channel.IsClosed() {
			var err error
			if channel, err = conn.Channel(); err != nil {
				return false, err
			}
		}
		if depth.Queue != w.queue.name {
			name = depth.Queue
		}
		asked := time.Now()
		q, err := channel.QueueDeclarePassive(name, true, false, false, false, nil)
		if first = cmp.Or(first, err); err != nil {
			continue
		}
		switch depth.Messages = q.Messages; {
		case q.Messages == 0 && q.Consumers == 0 && time.Since(asked) >= slowAnswer:
			if i := slices.IndexFunc(before, func(d millrace.QueueDepth) bool { return d.Queue == depth.Queue }); i >= 0 {
				depth = before[i]
			}
		case depth.Queue == w.queue.name:
			look.Messages, look.Consumers = q.Messages, q.Consumers
			w.queue.stalls.look(w.queue, conn, q.Messages, q.Consumers)
		case depth.Queue == w.queue.layout.SuspectsQueue():
			look.Suspects = q.Messages
		}
		depths = append(depths, depth)
	}
	w.stepper.tell(func(m *machine.Machine) { forgotten = m.Looked(w.source, look) })
	_ = channel.Close() // a refusal may have closed it already

	w.mu.Lock()
	defer w.mu.Unlock()
	w.depths = depths
	return forgotten, first
}

func (w *watcher) lastDepths() []millrace.QueueDepth {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.depths
}

// watched lists the queues whose depths are read, with the work queue first.
func (w *watcher) watched() []millrace.QueueDepth {
	queues := []millrace.QueueDepth{{Queue: w.queue.name, Role: string(topology.RoleWork)}}
	if !w.queue.config.hasSideQueues() {
		return queues
	}
	plan, _ := w.queue.layout.Plan() // it was validated
	if a := w.queue.config.Adopted; a != nil {
		plan.Queues = a.Side.Queues
	}
	for _, q := range plan.Queues {
		if q.Role != topology.RoleWork {
			queues = append(queues, millrace.QueueDepth{Queue: q.Name, Role: string(q.Role)})
		}
	}
	return queues
}
