package deadletter

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/ThreeDotsLabs/watermill/message"
	wmiddleware "github.com/ThreeDotsLabs/watermill/message/router/middleware"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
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

	// Ref tells apart dead letters that share an ID. It is made from the content,
	// so it is the same in every pass.
	Ref string `json:"ref"`

	millrace.Failure
	Source  Source `json:"source"`
	Shard   string `json:"shard,omitempty"`
	Replays int    `json:"replays"`
	TraceID string `json:"trace_id,omitempty"`

	// QueueAssumed is true if the message does not say where it failed. Queue is
	// then the Config's work queue.
	QueueAssumed bool `json:"queue_assumed,omitempty"`

	// Message has the body and the metadata. Changing it changes nothing.
	Message *message.Message `json:"-"`

	raw amqp.Delivery
}

func readLetter(raw amqp.Delivery, workQueue string) *Letter {
	// These count the passes, and are no part of the message.
	delete(raw.Headers, "x-delivery-count")
	delete(raw.Headers, "x-acquired-count")
	msg, _ := millrace.Marshaler{}.Unmarshal(raw) // never fails
	md := msg.Metadata
	l := &Letter{Message: msg, Replays: wire.Count(md[millrace.HeaderReplayCount]), raw: raw}

	failure, ours := millrace.FailureOf(msg)
	deaths := wire.Deaths(raw.Headers)
	_, poisoned := md[wmiddleware.ReasonForPoisonedKey]
	ladder := wire.Text(raw.Headers[wire.HeaderLadder])
	switch {
	case ladder != "" && strings.HasPrefix(raw.Exchange, ladder+".") && !ours:
		l.Source, l.Failure = SourceLadder, millrace.Failure{
			Reason: "undelivered", Error: "the delay ended, and its destination may not have taken it",
			Queue: wire.Text(raw.Headers[wire.HeaderLadderQueue]), Exchange: md[millrace.MetadataExchange], RoutingKey: md[millrace.MetadataRoutingKey],
		}
		if len(deaths) > 0 {
			l.Last = deaths[0].Time.UTC()
		}
	// A copy is sent without x-death, so the broker's account is the later one.
	case len(deaths) > 0:
		l.Source, l.Failure = SourceBroker, brokerFailure(deaths[0], raw.Headers, md)
	case ours:
		l.Source, l.Failure = SourceMillrace, failure
	case poisoned:
		l.Source = SourceWatermill
		l.Failure = millrace.Failure{Reason: "poisoned", Error: md[wmiddleware.ReasonForPoisonedKey], Handler: md[wmiddleware.PoisonedHandlerKey]}
	default:
		l.Source, l.Reason = SourceUnknown, "unknown"
	}
	l.QueueAssumed = l.Queue == ""
	l.Queue, l.Category = cmp.Or(l.Queue, workQueue), cmp.Or(l.Category, millrace.CategoryUnknown)

	if parts := strings.Split(md["traceparent"], "-"); len(parts) >= 4 && len(parts[1]) == 32 {
		l.TraceID = parts[1]
	}
	sum := sha256.New()
	_, _ = fmt.Fprintf(sum, "%q %q %d %q %d ", msg.UUID, l.Queue, l.Last.UnixNano(), l.Error, l.Replays) // a hash never fails
	sum.Write(msg.Payload)
	l.Ref = hex.EncodeToString(sum.Sum(nil)[:8])
	l.ID = cmp.Or(msg.UUID, l.Ref)
	return l
}

func brokerFailure(death wire.Death, headers amqp.Table, md message.Metadata) millrace.Failure {
	death.Exchange, death.Key = wire.BeforeLadder(death.Exchange, death.Key, headers)
	queue := strings.TrimSuffix(death.Queue, ".suspects")
	past := delivery.HistoryOf(md, queue)
	f := millrace.Failure{
		Reason: millrace.Reason(death.Reason), Error: "dead-lettered by the broker: " + death.Reason, Attempts: past.Failed,
		First: cmp.Or(past.First, death.Time).UTC(), Last: death.Time.UTC(), Queue: queue, Exchange: death.Exchange, RoutingKey: death.Key,
	}
	if key, ok := md[millrace.HeaderOriginalRoutingKey]; ok && md[millrace.HeaderWorkQueue] == queue {
		f.Exchange, f.RoutingKey = md[millrace.HeaderOriginalExchange], key
	}
	return f
}
