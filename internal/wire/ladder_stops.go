package wire

import (
	"crypto/sha256"
	"fmt"
	"time"
)

// Stop is a queue of a ladder in which messages wait out its TTL. A message enters it
// if it comes to Exchange with Header set to Value.
type Stop struct {
	Queue                   string
	Exchange, Header, Value string
	TTL                     time.Duration

	next string  // the exchange to which it dead-letters
	key  *string // with which; nil for the message's own
}

// Level returns the stop at which a message waits for 2^n units. A spare one takes
// its place while it is stalled.
//
// Level 0's is not the queue that has its number, since that leads to "out", past the exits.
func Level(ladder string, n int, spare bool) Stop {
	s := NumberedLevel(ladder, n)
	if n == 0 {
		s.Queue, s.Header, s.next = ladder+".last", HeaderLadderLast, LadderExits(ladder)
	}
	if spare {
		s.Queue, s.Value = LadderLevel(ladder+".spare", n), "spare"
	}
	return s
}

// NumberedLevel returns the stop that is named after level n.
func NumberedLevel(ladder string, n int) Stop {
	name := LadderLevel(ladder, n)
	return Stop{Queue: name, Exchange: name, Header: HeaderLevel(n), Value: "1", TTL: DelayUnit << n, next: LadderLevel(ladder, n-1)}
}

// RelayWait is how long a message waits in a relayed exit for a publisher to take it.
const RelayWait = 5 * time.Second

// Exit is the last stop of one destination's messages. The broker stops moving
// messages out of a queue once 32 have been refused, so no two destinations share one.
type Exit struct {
	Queue, Exchange string // the destination is one of these

	// Key is given back to the messages for an exchange, if Keyed, in case a policy
	// replaces theirs on the way. A queue's always get theirs back.
	Key   string
	Keyed bool

	Relayed bool // publishers consume it, to try every shard
	Spare   bool
}

// Stop has a name without the destination's, which a policy for that could match.
func (e Exit) Stop(ladder string) Stop {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q %t %t %t", e.Queue, e.Exchange, e.Key, e.Keyed, e.Relayed, e.Spare))
	s := ExitNamed(ladder, fmt.Sprintf("%s.exit.%x", ladder, sum[:8]))
	switch {
	case e.Exchange == "":
		s.key = &e.Queue
	case e.Keyed:
		s.key = &e.Key
	}
	if e.Relayed {
		s.TTL = RelayWait
	}
	return s
}

// ExitNamed returns enough of an exit's stop to send a message through it.
func ExitNamed(ladder, queue string) Stop {
	return Stop{Queue: queue, Exchange: LadderExits(ladder), Header: HeaderLadderExit, Value: queue, TTL: time.Millisecond, next: LadderLeave(ladder)}
}

// Arguments are those of the stop's queue.
func (s Stop) Arguments() map[string]any {
	arguments := map[string]any{
		"x-queue-type": "quorum", "x-overflow": "reject-publish", "x-delivery-limit": DeliveryLimit,
		"x-message-ttl": s.TTL.Milliseconds(), "x-dead-letter-exchange": s.next, "x-dead-letter-strategy": "at-least-once",
	}
	if s.key != nil {
		arguments["x-dead-letter-routing-key"] = *s.key
	}
	return arguments
}

// StallFix cures a queue whose messages are due, and are not moved on.
const StallFix = "put [{rabbit, [{dead_letter_worker_publisher_confirm_timeout, 5000}]}]. in each node's advanced.config, so that the broker tries again " +
	"after 5 s and not 3 minutes; if the cause is not a restart but a full queue, make room in that"
