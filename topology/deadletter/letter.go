package deadletter

import (
	"cmp"
	"strings"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/framework"
	"github.com/millrace-go/millrace/internal/wire"
)

// Source is who parked a message.
type Source string

// The sources.
const (
	SourceMillrace  Source = "millrace"
	SourceBroker    Source = "broker"    // its Reason is the broker's: rejected, expired, maxlen or delivery_limit
	SourceWatermill Source = "watermill" // the PoisonQueue middleware; its Reason is "poisoned"
	SourceLadder    Source = "ladder"    // a delayed message among the orphans or the copies; its Reason is "undelivered"
	SourceUnknown   Source = "unknown"   // so is its Reason

	// Other frameworks. Their Reason is "failed", or "skipped" for a message that MassTransit had no consumer for.
	SourceSpring      Source = "spring"
	SourceMassTransit Source = "masstransit"
	SourceNServiceBus Source = "nservicebus"
	SourceSymfony     Source = "symfony"
)

// Letter is one dead letter. Its texts come from whoever sent the message.
type Letter struct {
	// ID is the message's UUID, or Ref if it has none.
	ID string `json:"id"`

	// Ref tells apart dead letters that share an ID. It is made from the body, the
	// headers and the properties, so it is the same in every pass.
	Ref string `json:"ref"`

	millrace.Failure
	Source  Source `json:"source"`
	Shard   string `json:"shard,omitempty"`
	Replays int    `json:"replays"`
	TraceID string `json:"trace_id,omitempty"`

	// Exception is the class of what another framework caught. Error is then its message.
	Exception string `json:"exception,omitempty"`

	// QueueAssumed is true if the message does not say where it failed. Queue is
	// then the Config's work queue. A message that names only its endpoint, transport
	// or topic has that as its Queue, and its [Destination] is assumed.
	QueueAssumed bool `json:"queue_assumed,omitempty"`

	// BodyOmitted is the size of a body that a [Snapshot] has left out.
	BodyOmitted int `json:"body_omitted,omitempty"`

	// Message has the body and the metadata. Changing it changes nothing.
	Message *message.Message `json:"-"`

	raw      amqp.Delivery
	guess    framework.Route // where a replay sends it, if the message only hints at that
	released *releasedLetter
	known    *knownCause
}

// ErrorText is Error, after the Exception if there is one.
func (l Letter) ErrorText() string {
	if l.Exception == "" || l.Exception == l.Error {
		return l.Error
	}
	return l.Exception + ": " + l.Error
}

func (q *Queue) readLetter(raw amqp.Delivery) *Letter {
	l := readLetter(raw, q.WorkQueue())
	switch {
	case !l.QueueAssumed || l.guess == framework.Route{}:
		l.guess = framework.Route{}
	case framework.IsNamedFor(q.name, q.WorkQueue()): // it is that queue's alone, which says more than any guess
		l.guess = framework.Route{}
	case l.Source == SourceWatermill && q.WorkQueue() != "" && q.lacksQueue(l.guess.Key): // the topic is an exchange, and tells nothing
		l.guess = framework.Route{}
	case l.guess.Exchange == "": // a letter belongs to the queue that a replay sends it to
		l.Queue, l.QueueAssumed = l.guess.Key, false
	}
	return l
}

func readLetter(raw amqp.Delivery, workQueue string) *Letter {
	msg, _ := millrace.Marshaler{}.Unmarshal(raw) // never fails
	md := msg.Metadata
	l := &Letter{Message: msg, Replays: wire.Count(md[millrace.HeaderReplayCount]), raw: raw, released: &releasedLetter{workQueue: workQueue}}

	e := evidenceOf(raw, msg, workQueue)
	a := e.latest()
	l.Source, l.Failure, l.Exception, l.guess = a.source, a.Failure, a.exception, a.guess
	l.QueueAssumed = l.Queue == ""
	l.Queue, l.Category = cmp.Or(l.Queue, workQueue), cmp.Or(l.Category, millrace.CategoryUnknown)

	if parts := strings.Split(md["traceparent"], "-"); len(parts) >= 4 && len(parts[1]) == 32 {
		l.TraceID = parts[1]
	}
	l.Ref = refOf(raw, e.tellingArrival())
	l.ID = cmp.Or(msg.UUID, l.Ref)
	return l
}
