package wire

import (
	"math/bits"
	"strconv"
	"strings"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

// Headers that steer a message through a delay ladder. A headers exchange ignores
// names that start with "x-".
const (
	// HeaderLadder is the ladder's name.
	HeaderLadder = ladderPrefix + "ladder"
	// HeaderLadderQueue or HeaderLadderExchange names the destination.
	HeaderLadderQueue    = ladderPrefix + "queue"
	HeaderLadderExchange = ladderPrefix + "exchange"
	// HeaderLadderCopy is CopyKeep or CopyDiscard, for a destination that is an exchange.
	HeaderLadderCopy = ladderPrefix + "copy"
	// HeaderLadderLast stands for level 0's header on a message that leaves by way of the
	// exits. It is SkipLast if the message is not to wait there.
	HeaderLadderLast = ladderPrefix + "last"
	// HeaderLadderExit names the queue of its [Exit].
	HeaderLadderExit = ladderPrefix + "exit"
	// HeaderLadderProbe is "1" on a message that only tests the ladder.
	HeaderLadderProbe = ladderPrefix + "probe"

	SkipLast    = "0"
	CopyKeep    = "keep"
	CopyDiscard = "discard"

	ladderPrefix = "millrace-delay-"
)

// The step to which a ladder rounds delays up, and its longest delay.
const (
	DelayUnit = 50 * time.Millisecond
	MaxDelay  = (1<<30 - 1) * DelayUnit
)

// TopLevel is the level by which a message with this delay, or a shorter one, enters.
func TopLevel(delay time.Duration) int {
	units := (min(max(delay, 1), MaxDelay) + DelayUnit - 1) / DelayUnit
	return bits.Len64(uint64(units)) - 1
}

// LadderLevel names a level's exchange and queue. Below level 0 is the way out.
func LadderLevel(ladder string, level int) string {
	if level < 0 {
		return ladder + ".out"
	}
	return ladder + "." + strconv.Itoa(level)
}

// LadderDue names the exchange to which destinations are bound.
func LadderDue(ladder string) string { return ladder + ".due" }

// LadderExits names the exchange to which exits are bound.
func LadderExits(ladder string) string { return ladder + ".exits" }

// LadderLeave names the exchange that follows the exits.
func LadderLeave(ladder string) string { return ladder + ".leave" }

// BeforeLadder returns the exchange and routing key to which a message was sent, given those
// with which it reached a queue. A policy may have had a ladder replace the key.
func BeforeLadder(exchange, key string, headers amqp.Table) (string, string) {
	ladder, ok := headers[HeaderLadder].(string)
	if !ok || !strings.HasPrefix(exchange, ladder+".") {
		return exchange, key
	}
	if queue, ok := headers[HeaderLadderQueue].(string); ok {
		return "", queue
	}
	first := Text(headers["x-first-death-queue"]) // RabbitMQ 3.10 does not keep x-death in order
	for _, death := range Deaths(headers) {
		if death.Queue == first && strings.HasPrefix(first, ladder+".") {
			key = death.Key
		}
	}
	return Text(headers[HeaderLadderExchange]), key
}

// Matching returns the arguments of a binding to a headers exchange.
func Matching(header, value string) map[string]any {
	return map[string]any{"x-match": "all", header: value}
}

// LadderRoom is how many bytes of headers a ladder may add to a message.
const LadderRoom = 24 << 10

// HeaderLevel is present if the message is to wait at that level.
func HeaderLevel(level int) string { return ladderPrefix + strconv.Itoa(level) }

// FirstLevel returns the highest level, up to most, at which a message was to wait.
func FirstLevel(headers amqp.Table, most int) int {
	for most > 0 && headers[HeaderLevel(most)] == nil {
		most--
	}
	return most
}

// IsLadder reports whether key is one of these headers.
func IsLadder(key string) bool { return strings.HasPrefix(key, ladderPrefix) }
