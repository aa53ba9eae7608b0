package wire

import (
	"math/bits"
	"strconv"
	"strings"
	"time"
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

// Matching returns the arguments of a binding to a headers exchange.
func Matching(header, value string) map[string]any {
	return map[string]any{"x-match": "all", header: value}
}

// LadderRoom is how many bytes of headers a ladder may add to a message.
const LadderRoom = 24 << 10

// HeaderLevel is present if the message is to wait at that level.
func HeaderLevel(level int) string { return ladderPrefix + strconv.Itoa(level) }

// IsLadder reports whether key is one of these headers.
func IsLadder(key string) bool { return strings.HasPrefix(key, ladderPrefix) }
