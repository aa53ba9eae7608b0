// Package wire knows how headers look on the wire: their names, their text
// form, a lossless encoding and their size. It imports nothing of this module,
// so that every package can use it.
package wire

import (
	"math"
	"strconv"
	"strings"
	"time"
)

// Headers that are no part of the public vocabulary.
const (
	// HeaderUUID is where watermill-amqp keeps a message's UUID.
	HeaderUUID = "_watermill_message_uuid"
	// MetadataRedelivered is where watermill-amqp marks a redelivery.
	MetadataRedelivered = "_watermill_amqp_redelivered"
	// MetadataOrigin is the [Origin] of a message that was received, and MetadataTypes
	// its headers that are not strings. They travel in the metadata because
	// watermill-amqp replaces a message's context after Unmarshal.
	MetadataOrigin = "_amqp_origin"
	MetadataTypes  = "_amqp_header_types"
	// HeaderDeadline is when the caller of a request stops waiting.
	HeaderDeadline = "x-rpc-deadline"
	// HeaderTick is when a tick of a cron schedule was due.
	HeaderTick = "x-cron-tick"
	// HeaderDeaths counts the times that a process died while the message ran alone.
	HeaderDeaths = "x-solitary-deaths"
	// HeaderSuspect says how a suspect is to run, and what a redelivery of it means.
	HeaderSuspect = "x-suspect"
	// HeaderPending marks a copy that is on a detour because its retry or
	// dead-letter queue refused it. The value is that delay, or "park".
	HeaderPending = "x-failure-pending"
	// HeaderHandlers lists the handlers of a shared queue that need not run again.
	HeaderHandlers = "x-handlers-finished"
	// HeaderSpilled is the length of the headers at the front of the body.
	HeaderSpilled = "x-spilled-headers"
	// HeaderCopied marks a dead letter that a look has replaced by a copy. It has the
	// route and properties that the copy cannot carry, as [Encode] writes them.
	HeaderCopied = "x-dead-letter-copy"

	headerWorkQueue = "x-work-queue"
)

// IsLeftover reports whether key is written on delivery and must not be
// published again: an old x-death trips the broker's cycle detection, and an old
// count would be taken for the new message's own.
func IsLeftover(key string) bool {
	switch key {
	case "x-death", "x-delivery-count", "x-acquired-count", MetadataRedelivered:
		return true
	}
	return IsLadder(key) || strings.HasPrefix(key, "x-first-death-") || strings.HasPrefix(key, "x-last-death-")
}

// IsHistory reports whether key tells what happened to one message on one queue.
func IsHistory(key string) bool {
	switch key {
	case headerWorkQueue, "x-retry-count", "x-first-failure", "x-last-failure", "x-delivery-attempt", "x-replay-count",
		"x-original-exchange", "x-original-routing-key", "x-original-expiration", "x-original-user-id", "x-original-cc",
		HeaderDeaths, HeaderSuspect, HeaderHandlers:
		return true
	}
	return strings.HasPrefix(key, "x-failure-")
}

// ConsumerTimeout is how long RabbitMQ lets a delivery stay unacked, by default.
const ConsumerTimeout = 30 * time.Minute

// KitScheme starts the URL of a connection to the test kit.
const KitScheme = "routertest://"

// The most that a job may ask for.
const (
	MaxJobTimeout  = 24 * time.Hour
	MaxJobAttempts = 10_000
)

// MaxCount is where [Count] saturates, so that adding to a count cannot overflow.
const MaxCount = 1 << 30

// Count reads a counter that anyone may have written. Garbage and negative
// numbers are zero, fractions round up, and huge numbers saturate.
func Count(text string) int {
	if text == "" {
		return 0
	}
	// Out of range gives an infinity, and bad syntax zero.
	n, _ := strconv.ParseFloat(strings.TrimSpace(text), 64)
	if math.IsNaN(n) || n <= 0 {
		return 0
	}
	return int(math.Ceil(min(n, MaxCount)))
}
