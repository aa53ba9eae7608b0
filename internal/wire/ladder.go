package wire

import (
	"strconv"
	"strings"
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

	CopyKeep    = "keep"
	CopyDiscard = "discard"

	ladderPrefix = "millrace-delay-"
)

// LadderRoom is how many bytes of headers a ladder may add to a message.
const LadderRoom = 24 << 10

// Metadata of Watermill's delay component.
const (
	MetadataDelayFor   = "_watermill_delayed_for"
	MetadataDelayUntil = "_watermill_delayed_until"
	// MetadataDelayServed is what [Delay] gave on delivery.
	MetadataDelayServed = "_amqp_delay_served"
)

// HeaderLevel is present if the message is to wait at that level.
func HeaderLevel(level int) string { return ladderPrefix + strconv.Itoa(level) }

// IsLadder reports whether key is one of these headers.
func IsLadder(key string) bool { return strings.HasPrefix(key, ladderPrefix) }

// Delay sums up the delay that md asks for, or is "".
func Delay(md map[string]string) string { return md[MetadataDelayUntil] + md[MetadataDelayFor] }
