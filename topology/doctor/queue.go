package doctor

import (
	"github.com/millrace-go/millrace/internal/management"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

// The keys of a policy. A queue's argument is "x-" and the same.
const (
	keyOverflow           = "overflow"
	keyTTL                = "message-ttl"
	keyExpires            = "expires"
	keyDeliveryLimit      = "delivery-limit"
	keyMaxLength          = "max-length"
	keyMaxBytes           = "max-length-bytes"
	keyDeadLetterExchange = "dead-letter-exchange"
	keyDeadLetterKey      = "dead-letter-routing-key"
	keyDeadLetterStrategy = "dead-letter-strategy"
	keyConsumerTimeout    = "consumer-timeout"
	keyUpstream           = "federation-upstream"
	keyUpstreamSet        = "federation-upstream-set"
	keyAlternateExchange  = "alternate-exchange"

	rejectPublish = "reject-publish"
	atLeastOnce   = "at-least-once"
)

// The roles that a plan does not tell apart. topology.RoleDelay is left for the queues
// of a ladder that hand their messages on.
const (
	roleOrphans topology.Role = "orphans"
	roleCopies  topology.Role = "copies" // keeps a ladder's copies until their TTL
	roleSink    topology.Role = "sink"   // deletes them at once
	roleCron    topology.Role = "cron"
)

// queue is one on the broker, with the policies that apply to it.
type queue struct {
	management.Queue
	stats            management.QueueStats
	policy, operator *management.Policy // nil if none applies
	role             topology.Role      // empty until a layout has claimed it
}

func (q *queue) isQuorum() bool { return q.Type == "quorum" }

// isOurs goes by the delivery limit, which Millrace gives every quorum queue.
func (q *queue) isOurs() bool {
	limit, _ := q.Arguments.Number("x-" + keyDeliveryLimit)
	return limit == wire.DeliveryLimit
}

// isConsumed reports whether its messages go to handlers.
func (q *queue) isConsumed() bool {
	return q.role == topology.RoleWork || q.role == topology.RoleSuspects
}

func (q *queue) hasArgument(key string) bool { return q.Arguments["x-"+key] != nil }

func (q *queue) policyOf(operator bool) *management.Policy {
	if operator {
		return q.operator
	}
	return q.policy
}

func definition(p *management.Policy) management.Table {
	if p == nil {
		return nil
	}
	return p.Definition
}

// number returns a limit that is in effect: the lowest of the argument and the policies.
// A negative one is no limit.
func (q *queue) number(key string) (lowest int64, found bool) {
	for _, table := range []management.Table{{key: q.Arguments["x-"+key]}, definition(q.policy), definition(q.operator)} {
		if n, ok := table.Number(key); ok && n >= 0 && (!found || n < lowest) {
			lowest, found = n, true
		}
	}
	return lowest, found
}

// text returns a setting that is in effect. The argument wins, except for a quorum queue's overflow.
func (q *queue) text(key string) (string, bool) {
	values := []any{q.Arguments["x-"+key], definition(q.operator)[key], definition(q.policy)[key]}
	if key == keyOverflow && q.isQuorum() {
		values = append(values[1:], values[0])
	}
	for _, value := range values {
		if text, ok := value.(string); ok {
			return text, true
		}
	}
	return "", false
}

func (q *queue) is(key, value string) bool {
	text, _ := q.text(key)
	return text == value
}

func (q *queue) deadLetters() bool {
	_, found := q.text(keyDeadLetterExchange)
	return found
}

// wantsAtLeastOnce is true even if the overflow setting defeats that.
func (q *queue) wantsAtLeastOnce() bool {
	return q.isQuorum() && q.deadLetters() && q.is(keyDeadLetterStrategy, atLeastOnce)
}

// parks reports whether what the broker takes out of a work or suspects queue ends in a
// dead-letter queue. By way of a retry queue it would be a cycle, which the broker does not allow.
func (q *queue) parks() bool {
	exchange, found := q.text(keyDeadLetterExchange)
	key, _ := q.text(keyDeadLetterKey)
	return found && (exchange != "" || !retrySuffix.MatchString(key))
}

func (q *queue) messages() int64 {
	if q.stats.Messages == nil {
		return 0
	}
	return *q.stats.Messages
}

// routes reports whether a binding may match a routing key. An empty key stands for any.
func routes(exchangeType, binding, key string) bool {
	switch topology.ExchangeKind(exchangeType) {
	case topology.Direct:
		return key == "" || binding == key
	case topology.Topic:
		return key == "" || wire.MatchTopic(binding, key)
	default:
		return true
	}
}

func namesOf(queues []*queue) (names []string) {
	for _, q := range queues {
		names = append(names, q.Name)
	}
	return names
}
