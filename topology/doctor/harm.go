package doctor

import (
	"fmt"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

const (
	// noLimit is a length or a count that is as good as none.
	noLimit = wire.DeliveryLimit

	// ampleDeliveries is a delivery limit that restarts and readings do not reach.
	ampleDeliveries = 100_000
)

// harm is what one key of a policy does to one queue. Its zero value is none.
type harm struct {
	severity millrace.Severity
	text     string // follows "which"

	// The cure is to set this key, or if there is none, to remove the one that harms.
	key   string
	value any
}

func harms(severity millrace.Severity, format string, args ...any) harm {
	return harm{severity: severity, text: fmt.Sprintf(format, args...)}
}

func (h harm) curedBy(key string, value any) harm {
	h.key, h.value = key, value
	return h
}

// harmOf judges one key of a queue's policy, or of its operator policy. Each rule allows for
// the argument that overrides the key. The consumer timeout and mirroring are judged elsewhere.
func harmOf(v *vhost, l *layout, q *queue, operator bool, key string) harm {
	table := definition(q.policyOf(operator))
	value, _ := table.Number(key)
	own, hasOwn := q.Arguments.Number("x-" + key)
	lowers := value >= 0 && (!hasOwn || own < 0 || value < own)
	inEffect := !q.hasArgument(key)

	switch {
	case key == keyOverflow && (q.isQuorum() || inEffect) && q.is(key, wire.Text(table[key])):
		return harmOfOverflow(q)
	case key == keyTTL && lowers:
		return harmOfTTL(q)
	case key == keyExpires && lowers:
		return harmOfExpires(q)
	case key == keyDeliveryLimit && lowers && value < ampleDeliveries:
		return harmOfDeliveryLimit(q).curedBy(key, noLimit)
	case key == keyMaxLength && lowers && value < noLimit, key == keyMaxBytes && lowers:
		return harmOfLength(q, operator)
	case key == keyDeadLetterExchange && inEffect && (q.role == roleCopies || q.role == roleSink) && l.hasOlderPublishers(v):
		return harms(warning, "sends that exchange a copy of each delayed message, where it looks like a dead letter")
	case key == keyDeadLetterKey && inEffect:
		return harmOfDeadLetterKey(v, l, q)
	case key == keyDeadLetterStrategy && inEffect && q.wantsAtLeastOnce() && q.is(keyOverflow, ""):
		return harms(warning, "has no effect without overflow: reject-publish, so dead letters can be lost").curedBy(keyOverflow, rejectPublish)
	case key == keyUpstream, key == keyUpstreamSet:
		return harmOfFederation(q)
	}
	return harm{}
}

func harmOfOverflow(q *queue) harm {
	// The broker takes reject-publish-dlx for drop-head on a quorum queue.
	if q.is(keyOverflow, rejectPublish) || !q.isQuorum() && !q.is(keyOverflow, "drop-head") {
		return harm{}
	}
	switch {
	case q.wantsAtLeastOnce():
		return harms(critical, "turns off at-least-once dead-lettering, so a retry, delayed message or dead letter is lost if its next queue is full or down")
	case q.Arguments["x-"+keyOverflow] == rejectPublish && (q.hasArgument(keyMaxLength) || q.hasArgument(keyMaxBytes)):
		return harms(critical, "makes a full queue drop its oldest messages")
	case hasLengthPolicy(q) && q.role != roleSink:
		return harms(critical, "makes a full queue drop its oldest messages")
	}
	return harm{}
}

func hasLengthPolicy(q *queue) bool {
	length, limited := q.number(keyMaxLength)
	_, limitedBytes := q.number(keyMaxBytes)
	return limited && length < noLimit && !q.hasArgument(keyMaxLength) || limitedBytes && !q.hasArgument(keyMaxBytes)
}

func harmOfTTL(q *queue) harm {
	switch q.role {
	case topology.RoleWork, topology.RoleSuspects:
		if !q.parks() {
			return harms(critical, "loses the messages that have waited that long")
		}
	case topology.RoleRetry:
		return harms(warning, "brings retries back early, so that a short outage uses up their attempts")
	case topology.RoleDelay:
		if q.hasArgument(keyTTL) {
			return harms(critical, "releases delayed messages early")
		}
	case topology.RoleDeadLetter, roleOrphans:
		return harms(critical, "deletes dead letters at that age")
	case roleCopies:
		return harms(warning, "deletes the copies early from which an unrouted delayed message could be recovered")
	case topology.RoleNotes:
		return harms(warning, "deletes the notes for the next consumer, which then counts attempts and crashes afresh")
	case roleCron:
		return harms(critical, "deletes the schedules and the ticks that are owed, once no scheduler has run for that long")
	case topology.RoleRate:
		return harms(warning, "lets a shared rate limit start with a full burst once its replicas have been down for that long")
	}
	return harm{}
}

func harmOfExpires(q *queue) harm {
	switch q.role {
	case topology.RoleWork, roleCron:
		return harms(warning, "deletes a queue with its messages once its service has been down for that long")
	case topology.RoleRate:
		return harms(warning, "deletes a shared rate limit's queue once its replicas have been down for that long, and one with VerifyOnly cannot start then")
	default:
		return harms(critical, "deletes queues with their messages even while they are in use, since they have no consumer")
	}
}

func harmOfDeliveryLimit(q *queue) harm {
	switch {
	case q.isConsumed() && q.parks():
		return harms(warning, "parks messages that no handler has seen, since each restart redelivers all that were prefetched")
	case q.isConsumed():
		return harms(critical, "loses messages, even those that no handler has seen, since each restart redelivers all that were prefetched")
	case q.role == topology.RoleDeadLetter, q.role == roleOrphans:
		return harms(critical, "deletes dead letters once they have been listed that many times by another tool or an earlier release")
	case q.role == topology.RoleNotes:
		return harms(warning, "deletes the notes for the next consumer after that many restarts")
	case q.role == roleCron:
		return harms(warning, "deletes the schedules after that many changes of leader with no write between")
	case q.role == topology.RoleRate:
		return harms(warning, "lets a shared rate limit start with a full burst after that many failovers in a row")
	}
	return harm{} // nothing consumes it
}

func harmOfLength(q *queue, operator bool) harm {
	refuses := q.is(keyOverflow, rejectPublish) || !q.isQuorum() && q.is(keyOverflow, "reject-publish-dlx")
	switch {
	case q.role == roleSink:
		return harm{}
	case !refuses:
		drops := harms(critical, "drops the oldest messages of a full queue")
		if q.role == topology.RoleWork && !operator && q.is(keyOverflow, "") {
			return drops.curedBy(keyOverflow, rejectPublish) // the limit is its owner's choice
		}
		return drops
	case q.role == topology.RoleWork && !q.hasArgument(keyOverflow):
		return harm{} // that is the cure above
	case q.role == topology.RoleWork:
		return harms(warning, "makes retries minutes late whenever the work queue is full")
	case q.role == topology.RoleDelay, q.role == roleCopies, q.role == roleOrphans:
		return harms(warning, "holds up the ladder's delayed messages once one of its queues is full")
	case q.role == roleCron:
		return harms(warning, "stops the schedules once their queue is full")
	case q.role == topology.RoleRate:
		return harms(warning, "refuses requests for permits while a shared rate limit's queue is full")
	default:
		return harms(warning, "refuses failed messages once a side queue is full, so that they pile up in the consumer")
	}
}

func harmOfDeadLetterKey(v *vhost, l *layout, q *queue) harm {
	exchange, _ := q.Arguments["x-"+keyDeadLetterExchange].(string)
	kind := topology.ExchangeKind(v.exchanges[exchange].Type)
	switch {
	case q.role == topology.RoleDelay && l.hasOlderPublishers(v):
		return harms(critical, "replaces the routing key of delayed messages, so that those for an exchange are misrouted or lost")
	case q.role == topology.RoleDelay:
		return harms(warning, "misroutes or loses the delayed messages for an exchange that were waiting before it was set, "+
			"or that come from an earlier release or a publisher with Ladder.Existing, "+
			"and makes a publisher need one exit queue for each exchange and key, and refuse a key beyond 100 exits")
	case q.isConsumed() && exchange != "" && (kind == topology.Direct || kind == topology.Topic) && v.bindings != nil && len(v.targets(q)) == 0:
		return harms(critical, "gives dead letters a key that no binding of exchange %q matches", exchange)
	}
	return harm{}
}

// harmOfFederation is for queues that are read: only a consumer makes a federated queue fetch messages.
func harmOfFederation(q *queue) harm {
	switch q.role {
	case topology.RoleDeadLetter, roleOrphans:
		return harms(warning, "moves another broker's dead letters here whenever these are listed")
	case topology.RoleNotes, roleCron:
		return harms(warning, "takes another broker's notes or schedules away from it")
	case topology.RoleRate:
		return harms(warning, "takes another broker's requests for permits away from it")
	}
	return harm{}
}
