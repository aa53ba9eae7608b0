package deadletter

import (
	"cmp"
	"strconv"
	"strings"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	wmiddleware "github.com/ThreeDotsLabs/watermill/message/router/middleware"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/framework"
	"github.com/millrace-go/millrace/internal/wire"
)

// headerArrival keeps, through an export, the route by which a letter reached its dead-letter
// queue: the exchange in Go's quotes, then the routing key.
const headerArrival = "x-dead-letter-arrival"

// clockSkew is how far the broker's clock is allowed to be ahead of a consumer's.
const clockSkew = time.Minute

// account is what one party says about a failure.
type account struct {
	millrace.Failure
	source    Source
	exception string
	guess     framework.Route
	delivered bool // see framework.Report
}

// evidence is every account that a letter has. Headers outlive the failure that they
// tell of, since frameworks and other tools copy them all, so there may be several.
type evidence struct {
	framework.Message
	raw    amqp.Delivery
	causes []account // all but the broker's
}

func evidenceOf(raw amqp.Delivery, msg *message.Message, workQueue string) evidence {
	md := msg.Metadata
	e := evidence{raw: raw, Message: framework.Message{
		Headers: md, Body: msg.Payload, Deaths: wire.Deaths(raw.Headers), Arrival: framework.Route{Exchange: raw.Exchange, Key: raw.RoutingKey}, WorkQueue: workQueue,
	}}
	if quoted, err := strconv.QuotedPrefix(md[headerArrival]); err == nil && raw.Exchange == "" {
		e.Arrival.Exchange, _ = strconv.Unquote(quoted) // QuotedPrefix has checked it
		e.Arrival.Key = md[headerArrival][len(quoted):]
	}
	if failure, ours := millrace.FailureOf(msg); ours {
		e.causes = append(e.causes, account{source: SourceMillrace, Failure: failure})
	}
	for _, r := range framework.Read(e.Message) {
		e.causes = append(e.causes, accountOf(r))
	}
	if reason, poisoned := md[wmiddleware.ReasonForPoisonedKey]; poisoned {
		a := account{source: SourceWatermill, Failure: millrace.Failure{Reason: "poisoned", Error: reason, Handler: md[wmiddleware.PoisonedHandlerKey]}}
		// A topic is a queue's name in some of watermill-amqp's configs, and an exchange's in others.
		switch topic := md[wmiddleware.PoisonedTopicKey]; {
		case topic == workQueue:
			a.Queue = topic
		case workQueue != "" && md[millrace.HeaderWorkQueue] == workQueue: // it was replayed to that queue before
		case !framework.BeginsWith(workQueue, topic) && !framework.EndsWith(workQueue, topic):
			a.guess.Key = topic
		}
		e.causes = append(e.causes, a)
	}
	return e
}

func accountOf(r framework.Report) account {
	a := account{source: Source(r.Framework), exception: r.Exception, guess: r.Guess, delivered: r.Delivered, Failure: millrace.Failure{
		Reason: "failed", Error: r.Message, Stack: r.Stack, Attempts: r.Attempts, First: cmp.Or(r.First, r.Last).UTC(), Last: r.Last.UTC(),
		Queue: r.Queue, Exchange: r.Route.Exchange, RoutingKey: r.Route.Key, Handler: r.Handler, Host: r.Host, Worker: r.Worker, Version: r.Version,
	}}
	if r.Skipped {
		a.Reason = "skipped"
	}
	return a
}

// tellingArrival is the letter's arrival in the form of headerArrival, or "" if that plays no part in reading it.
func (e *evidence) tellingArrival() string {
	for _, a := range e.causes {
		stated := a.source == SourceMillrace || a.source == SourceNServiceBus || a.source == SourceWatermill && len(e.Deaths) == 0
		if !stated && e.Arrival.Exchange != "" {
			return strconv.Quote(e.Arrival.Exchange) + e.Arrival.Key
		}
	}
	return ""
}

// latest is the account of what put the letter in the dead-letter queue.
func (e *evidence) latest() account {
	if isUndelivered(e.raw) && e.Headers[millrace.HeaderFailureReason] == "" {
		return account{source: SourceLadder, Failure: undelivered(e.raw, e.Headers, e.Deaths)}
	}
	if len(e.causes) == 0 && len(e.Deaths) == 0 {
		return account{source: SourceUnknown, Failure: millrace.Failure{Reason: "unknown"}}
	}
	if len(e.causes) > 0 {
		cause := e.causes[0]
		for _, other := range e.causes[1:] {
			if other.delivered || !cause.delivered && other.Last.After(cause.Last) {
				cause = other
			}
		}
		if len(e.Deaths) == 0 || !e.diedAfter(cause) {
			if death, ok := e.rejection(); ok && cause.Queue == "" {
				cause.Queue = death.Queue
			}
			return cause
		}
	}
	return account{source: SourceBroker, Failure: e.brokerFailure()}
}

// diedAfter reports whether the newest entry of x-death is later than cause.
func (e *evidence) diedAfter(cause account) bool {
	death := e.Deaths[0]
	timed := !cause.Last.IsZero() && !death.Time.IsZero()
	switch {
	case cause.delivered:
		return false
	case e.onlyPassedThrough(death) && death.Queue != cause.Queue:
		return timed && death.Time.Sub(cause.Last) > clockSkew && !framework.IsSideQueue(death.Queue)
	// Millrace sends no x-death. And an entry has the time of the first such death, in whole seconds, by another clock.
	case timed && e.Arrival.Exchange != "" && cause.source == SourceMillrace && (death.Count > 1 || cause.Last.Sub(death.Time) < clockSkew):
		return true
	case timed:
		return !death.Time.Before(cause.Last.Truncate(time.Second))
	case cause.source == SourceMillrace:
		return true
	}
	// Tools send a message back straight to its queue, so the delivery that came that way is the later one.
	if deathWasResent := death.Exchange == ""; cause.RoutingKey != "" && deathWasResent != (cause.Exchange == "") {
		return deathWasResent
	}
	// Nothing tells which is later, except that the broker most often dead-letters to a named exchange.
	return e.Arrival.Exchange != ""
}

// onlyPassedThrough reports whether death may be the end of a wait, or the overflow of another dead-letter queue.
func (e *evidence) onlyPassedThrough(death wire.Death) bool {
	return death.Queue != e.WorkQueue && (death.Reason == "expired" || death.Reason == "maxlen" && framework.IsSideQueue(death.Queue))
}

// rejection is the newest death that a consumer caused.
func (e *evidence) rejection() (wire.Death, bool) {
	for _, death := range e.Deaths {
		if (death.Reason == wire.Rejected || death.Reason == "delivery_limit") && (death.Queue == e.WorkQueue || !framework.IsSideQueue(death.Queue)) {
			return death, true
		}
	}
	return wire.Death{}, false
}

// brokerFailure looks past a wait queue, which is not where the message failed.
func (e *evidence) brokerFailure() millrace.Failure {
	newest := e.Deaths[0]
	death := newest
	if rejection, ok := e.rejection(); ok && e.onlyPassedThrough(newest) {
		death = rejection
	}
	f := deathFailure(death, e.raw.Headers, e.Headers)
	if death.Reason == wire.Rejected {
		f.Attempts = cmp.Or(f.Attempts, death.Count)
	}
	if newest.Time.After(f.Last) {
		f.Last = newest.Time.UTC()
	}
	if e.onlyPassedThrough(death) {
		isSideQueueOf := func(queue string) bool {
			suffix, found := strings.CutPrefix(death.Queue, queue)
			return found && queue != "" && framework.IsSideQueue(suffix)
		}
		if owner := e.Headers[millrace.HeaderWorkQueue]; isSideQueueOf(owner) {
			f.Queue = owner
		} else if isSideQueueOf(e.WorkQueue) {
			f.Queue = "" // so it is assumed
		}
	}
	return f
}

func isUndelivered(raw amqp.Delivery) bool {
	ladder := wire.Text(raw.Headers[wire.HeaderLadder])
	return ladder != "" && strings.HasPrefix(raw.Exchange, ladder+".")
}

func undelivered(raw amqp.Delivery, md message.Metadata, deaths []wire.Death) millrace.Failure {
	f := millrace.Failure{
		Reason: "undelivered", Error: "the delay ended, and its destination may not have taken it",
		Queue: wire.Text(raw.Headers[wire.HeaderLadderQueue]), Exchange: md[millrace.MetadataExchange], RoutingKey: md[millrace.MetadataRoutingKey],
	}
	if len(deaths) > 0 {
		f.Last = deaths[0].Time.UTC()
	}
	return f
}

func deathFailure(death wire.Death, headers amqp.Table, md message.Metadata) millrace.Failure {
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
