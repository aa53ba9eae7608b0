package consume

import (
	"cmp"
	"context"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/router/internal/rate"
	"github.com/millrace-go/millrace/topology"
)

// abortGrace is how long a forced shutdown waits for a suspect to be put back.
const abortGrace = time.Second

// queue is one priority level's queue on one shard. Its settings never change.
type queue struct {
	config  Config
	layout  topology.Queue
	name    string
	report  report.Reporter
	park    Parker
	hazards *report.Hazards // the feed's
	stalls  stalls
}

func newQueue(config Config, r report.Reporter, hazards *report.Hazards) (q *queue, err error) {
	q = &queue{config: config, layout: config.Stack.Queue.WithDefaults(), name: config.Source(), report: r, hazards: hazards}
	q.park, err = NewParker(config.Stack)
	return q, err
}

func (q *queue) emit(e millrace.Event) {
	e.Queue, e.Handler = q.name, q.config.handler()
	q.report.Emit(e)
}

// setHazards replaces what one finder has found for this queue on this shard. A hazard
// that names no queue gets this one's name. The caller holds no lock.
func (q *queue) setHazards(finder string, found ...millrace.Hazard) {
	for i := range found {
		found[i].Queue, found[i].Shard = cmp.Or(found[i].Queue, q.name), q.report.Shard
	}
	q.hazards.Set(q.report, finder+" "+q.name+" "+q.report.Shard, found...)
}

// declarer returns what declares the queue, given its layout.
func (q *queue) declarer(conn *link.Conn) func(topology.Queue) error {
	return func(layout topology.Queue) error {
		if q.config.Adopted != nil {
			return q.config.Adopted.Declare(conn)
		}
		return layout.DeclareOn(conn.Channel)
	}
}

// message returns a new message for d, which shares its body.
func (q *queue) message(d *machine.Delivery) *message.Message {
	return q.fill(message.NewMessage("", nil), d)
}

// fill makes an empty message that for d.
func (q *queue) fill(msg *message.Message, d *machine.Delivery) *message.Message {
	if wire.Unmarshal(&d.Raw, msg); d.Channel.Suspects {
		// The hop through the suspects queue is no part of its route.
		md := msg.Metadata
		if key, ok := md[millrace.HeaderOriginalRoutingKey]; ok && md[millrace.HeaderWorkQueue] == q.name {
			raw := d.Raw
			raw.Exchange, raw.RoutingKey = md[millrace.HeaderOriginalExchange], key
			clear(md)
			wire.Unmarshal(&raw, msg)
		}
	} else if q.layout.Retry.Layout == topology.RetryByReject && !q.config.DeadLetters {
		delivery.CountRejections(msg.Metadata, wire.Deaths(d.Raw.Headers), q.name, q.layout.SuspectsQueue())
	}
	if shard := q.report.Shard; shard != "" {
		msg.Metadata[millrace.MetadataShard] = shard
	}
	return msg
}

// copy carries out a [machine.Copy].
func (q *queue) copy(aborted context.Context, a machine.Action) error {
	msg, to := q.message(a.Delivery), q.layout.SuspectsQueue()
	if a.ToWork {
		to = q.name
	}
	harm := "it may be parked for its returns while it waits for a permit"
	if delivery.Adopt(msg.Metadata, q.name); a.Mark != nil {
		a.Mark.Stamp(msg.Metadata)
		harm = "a crash may not be traced to it"
	}
	err := q.send(aborted, to, msg)
	if err != nil {
		q.report.Log().Warn("millrace: a redelivered message could not be copied, so "+harm, "queue", q.name, "error", err)
	}
	return err
}

// send publishes to a queue, within the time that the machine allows.
func (q *queue) send(aborted context.Context, to string, msg *message.Message) error {
	ctx, cancel := context.WithTimeout(context.Background(), machine.CopyTimeout)
	defer cancel()
	defer context.AfterFunc(aborted, func() { time.AfterFunc(abortGrace, cancel) })()
	return q.config.Stack.Publisher.PublishTo(ctx, "", to, msg)
}

// keyOf calls the user's functions, so it must not be called under a lock.
func (q *queue) keyOf(raw *amqp.Delivery) (key machine.Key) {
	order, limit := q.config.Order, q.config.Rate
	ordered, limited := order != nil && order.Key != nil, limit != nil && limit.Key != nil
	if !ordered && !limited {
		return key
	}
	msg := &message.Message{}
	if wire.Unmarshal(raw, msg); q.config.Adopted != nil {
		var err error
		if msg, err = q.config.Adopted.Read(raw, msg); err != nil {
			return machine.Key{Err: millrace.Malformed(err)} // without an Order, its attempt finds that out again
		}
	}
	if ordered {
		key = order.KeyOf(msg)
	}
	if limited {
		key.RateName = limit.KeyOf(msg, q.report)
		key.Rate = rate.KeyOf(key.RateName)
	}
	return key
}

// Parker sends msg to the dead-letter queue, as if its handler had returned cause.
type Parker func(msg *message.Message, cause error) error

// NewParker needs the queue and the publisher. For a stack that is InProcess, and so
// has no dead-letter queue, it drops the message.
func NewParker(stack middleware.Config) (Parker, error) {
	observe, _ := middleware.Observe(stack) // never fails
	deadLetter, err := middleware.DeadLetter(stack)
	return func(msg *message.Message, cause error) error {
		if permanent, ok := errtype.As[*millrace.PermanentError](cause); ok && stack.InProcess {
			cause = millrace.Discard(permanent.Err)
		}
		_, err := observe(deadLetter(func(*message.Message) ([]*message.Message, error) { return nil, cause }))(msg)
		return err
	}, err
}
