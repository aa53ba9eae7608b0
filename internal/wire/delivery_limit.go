package wire

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
)

// DeliveryLimit stands for "no limit". Leaving the argument out means 20 on
// RabbitMQ 4, and -1 deletes a message at its first return on RabbitMQ 3.
const DeliveryLimit int64 = 1_000_000_000

// DefaultDeliveryLimit is how often RabbitMQ 4 takes a message back, unless the queue says otherwise.
const DefaultDeliveryLimit = 20

// StreamFix goes with the refusal of a queue that is a stream.
const StreamFix = "a stream keeps what was acked, and its consumers skip what is sent while they are away: " +
	"use a quorum or classic queue, and read the stream with a client that tracks offsets"

// BrokerLimitsWarning is logged for a work queue that someone else declared.
const BrokerLimitsWarning = "Millrace did not declare this work queue, so the broker's own limits may apply: " +
	"RabbitMQ 4 drops a message from a quorum queue after 20 redeliveries, unless a policy lifts that limit"

// DeliveryLimitPolicy is the command that lifts that limit. Without a vhost it has a
// placeholder, since the command would otherwise succeed in the default one.
func DeliveryLimitPolicy(vhost, queue string) string {
	quote := func(word string) string { return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'" }
	return fmt.Sprintf(`rabbitmqctl set_policy -p %s --apply-to queues %s %s '{"delivery-limit":%d}'`,
		quote(cmp.Or(vhost, "VHOST")), quote(queue+"-delivery-limit"), quote("^"+regexp.QuoteMeta(queue)+"$"), DeliveryLimit)
}
