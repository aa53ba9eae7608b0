package consume

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/probe"
	"github.com/millrace-go/millrace/topology"
)

// bindsPerLook bounds the load. A queue with more bindings has them made less often.
const bindsPerLook = 100

// binder makes a queue's bindings again and again. They go with an exchange that is deleted, the
// broker sends no notice of that, and AMQP cannot read them.
type binder struct {
	queue *queue

	others   sync.Map // the exchanges that turned out to be not as Millrace declares them
	declared atomic.Bool
	allowed  int // bindings; restore's alone

	// With VerifyOnly: the exchanges that were missing, and have brought no message since.
	lost    sync.Map
	anyLost atomic.Bool
}

// declare calls do with a layout. After the start-up, an exchange that is missing keeps nobody
// from the messages that are in the queue.
func (b *binder) declare(conn *link.Conn, do func(topology.Queue) error) error {
	layout := b.queue.layout.WithDefaults()
	for i, binding := range layout.Bindings {
		if _, others := b.others.Load(binding.Exchange); others && binding.Exchange != layout.DeadLetter.Exchange {
			layout.Bindings[i].Existing = true
		}
	}
	err := do(layout)
	switch {
	case b.declared.Load() && errors.Is(err, topology.ErrMissing) && len(layout.Bindings) > 0:
		layout.Bindings = nil
		return do(layout)
	case err == nil && !b.declared.Swap(true):
		b.learnOwners(conn, b.plan(b.queue.name))
	}
	return err
}

// learnOwners follows the first declaration, which does not tell what it made do with.
func (b *binder) learnOwners(conn *link.Conn, plan topology.Plan) {
	calls := &caller{conn: conn}
	defer calls.close()
	for _, x := range plan.Exchanges {
		if b.isOurs(x) && x.Name != b.queue.layout.DeadLetter.Exchange {
			_ = b.declareExchange(calls, x) // restore reports what is wrong
		}
	}
}

// plan has the bindings, for the work queue under its name on the broker.
func (b *binder) plan(name string) topology.Plan {
	switch q := b.queue; {
	case q.config.Adopted != nil:
		return q.config.Adopted.Side
	case q.config.Exclusive:
		return ExclusivePlan(q.layout, name)
	default:
		plan, _ := q.layout.Plan() // it was validated
		return plan
	}
}

func (b *binder) onlyVerifies() bool {
	return b.queue.layout.Declare == topology.VerifyOnly && !b.queue.config.Stack.InProcess
}

func (b *binder) isOurs(x topology.PlannedExchange) bool {
	_, others := b.others.Load(x.Name)
	return !x.Existing && !others && b.queue.layout.Declare != topology.VerifyOnly
}

// restore is called at each look, and reports what it cannot restore.
func (b *binder) restore(c *channel) {
	plan := b.plan(c.name)
	if b.allowed += bindsPerLook; b.allowed < len(plan.Bindings) {
		return
	}
	b.allowed = 0
	calls := &caller{conn: c.conn}
	for _, x := range plan.Exchanges {
		if b.onlyVerifies() {
			b.verify(calls, x)
		} else {
			b.report(c.conn, x.Name, b.bindTo(calls, x, plan))
		}
	}
	calls.close()
	if a := b.queue.config.Adopted; a != nil && c.ctx.Err() == nil {
		b.report(c.conn, "", a.Rebind(c.conn))
	}
}

func (b *binder) bindTo(calls *caller, x topology.PlannedExchange, plan topology.Plan) error {
	bind := func(ch *amqp.Channel) error {
		for _, to := range plan.Bindings {
			if to.Exchange == x.Name {
				if err := ch.QueueBind(to.Queue, to.Key, to.Exchange, false, to.Arguments); err != nil {
					return err
				}
			}
		}
		return nil
	}
	err := calls.call(bind)
	switch missing := IsMissingExchange(err); {
	case !b.isOurs(x) || err != nil && !missing:
		return err
	case !missing:
		return b.declareExchange(calls, x) // it may have come back as another kind
	}
	b.report(calls.conn, x.Name, err) // what was sent meanwhile is gone
	if err := b.declareExchange(calls, x); err != nil {
		return err
	}
	return calls.call(bind)
}

// declareExchange notes an exchange that is somebody else's, so that it is never created here.
func (b *binder) declareExchange(calls *caller, x topology.PlannedExchange) error {
	err := calls.call(func(ch *amqp.Channel) error {
		return ch.ExchangeDeclare(x.Name, string(x.Kind), true, false, false, false, nil)
	})
	if d, differs := probe.DifferenceIn(err); differs && d.Name != "type" || refusedWith(err, amqp.AccessRefused) {
		b.others.Store(x.Name, true)
		return nil
	}
	return err
}

// verify changes nothing. So of an exchange that comes back, only a message shows that it is bound.
func (b *binder) verify(calls *caller, x topology.PlannedExchange) {
	err := calls.call(func(ch *amqp.Channel) error {
		return ch.ExchangeDeclarePassive(x.Name, "", true, false, false, false, nil)
	})
	switch _, lost := b.lost.Load(x.Name); {
	case IsMissingExchange(err):
		if b.report(calls.conn, x.Name, err); x.Name != b.queue.layout.DeadLetter.Exchange { // parking checks that one
			b.lost.Store(x.Name, true)
			b.anyLost.Store(true)
		}
	case err != nil:
	case lost:
		b.queue.setHazards("binding "+x.Name, millrace.Hazard{
			Kind: millrace.HazardBinding, Severity: millrace.SeverityWarning,
			Text: fmt.Sprintf("exchange %q was deleted with its bindings, which VerifyOnly does not restore, and no message has come from it since", x.Name),
			Fix:  "run topology.Declare with Everything, or millrace topology apply, from an account that may",
		})
	default:
		b.report(calls.conn, x.Name, nil)
	}
}

// heard is told of deliveries.
func (b *binder) heard(batch []amqp.Delivery) {
	if b.anyLost.Load() {
		for i := range batch {
			b.lost.Delete(batch[i].Exchange)
		}
	}
}

// report takes "" for the bindings of a watermill-amqp config.
func (b *binder) report(conn *link.Conn, exchange string, err error) {
	finder, to := "binding "+exchange, fmt.Sprintf("to exchange %q", exchange)
	if exchange == "" {
		to = "as its config says"
	}
	hazard := millrace.Hazard{Kind: millrace.HazardBinding, Severity: millrace.SeverityCritical}
	switch e, _ := errtype.As[*amqp.Error](err); {
	case err == nil:
		b.queue.setHazards(finder)
		return
	case IsMissingExchange(err):
		hazard.Fix = "have the exchange's owner declare it again"
	case link.IsLimit(err):
		limit, _ := errtype.As[*link.LimitError](err)
		b.queue.setHazards(finder, millrace.Hazard{
			Kind: millrace.HazardLimit, Severity: millrace.SeverityWarning,
			Text: fmt.Sprintf("the bindings of queue %q %s cannot be checked: %s", b.queue.name, to, limit.Text), Fix: limit.Fix,
		})
		return
	case conn.IsClosed(), link.IsChannelLimit(err), e != nil && !e.Server, refusedWith(err, amqp.NotFound): // others see to the link and the queues
		return
	case refusedWith(err, amqp.AccessRefused):
		hazard.Fix = "grant the account read on the exchange and write on the queue"
	default:
		hazard.Fix = "declare the exchange as it was, or change the binding to suit it"
	}
	hazard.Text = fmt.Sprintf("queue %q cannot be bound %s, so messages may not reach it: %v", b.queue.name, to, err)
	b.queue.setHazards(finder, hazard)
}

// IsMissingExchange tells that from a missing queue.
func IsMissingExchange(err error) bool {
	e, ok := errtype.As[*amqp.Error](err)
	return ok && e.Code == amqp.NotFound && strings.HasPrefix(e.Reason, "NOT_FOUND - no exchange ")
}

func refusedWith(err error, code int) bool {
	e, ok := errtype.As[*amqp.Error](err)
	return ok && e.Code == code
}

// caller makes calls on one channel, and replaces it when a refusal has closed it.
type caller struct {
	conn    *link.Conn
	channel *amqp.Channel
}

func (c *caller) call(method func(*amqp.Channel) error) (err error) {
	if c.channel == nil {
		if c.channel, err = c.conn.Channel(); err != nil {
			return err
		}
	}
	if err = method(c.channel); err != nil {
		c.close()
	}
	return err
}

func (c *caller) close() {
	if c.channel != nil {
		_ = c.channel.Close() // every call has been answered
		c.channel = nil
	}
}
