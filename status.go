package millrace

import "time"

// ConnectionState says whether a connection can be used.
type ConnectionState string

// The states of a connection.
const (
	Connected    ConnectionState = "connected"
	Blocked      ConnectionState = "blocked" // the broker is short of memory or disk and reads no publishes
	Disconnected ConnectionState = "disconnected"
)

// ConsumerState says whether a queue is being consumed.
type ConsumerState string

// The states of a consumer.
const (
	Consuming   ConsumerState = "consuming"
	Paused      ConsumerState = "paused"      // by Pause or StopIntake
	Suspended   ConsumerState = "suspended"   // by its breaker, which is open or half-open
	Interrupted ConsumerState = "interrupted" // it is starting, or recovering from a fault
	Stopped     ConsumerState = "stopped"     // it is draining, or has drained
)

// ConsumerStatus is a snapshot of one handler and its queue.
type ConsumerStatus struct {
	Queue   string        `json:"queue"`
	Handler string        `json:"handler"`
	State   ConsumerState `json:"state"`

	// Trouble is the last fault, while it is interrupted on any shard.
	Trouble string `json:"trouble,omitempty"`

	// DownShards are those on which it is interrupted, while State is that of
	// the shard which is best off.
	DownShards []string `json:"down_shards,omitempty"`

	Workers int `json:"workers"`
	Busy    int `json:"busy"`
	Held    int `json:"held"` // messages whose retry or dead letter is being refused

	// Timeout is that of an attempt, or negative if there is none.
	Timeout time.Duration `json:"timeout_ns"`

	// WaitingSince is since when messages have been waiting, here or in the
	// broker, without any being settled. It is zero if none is, while they wait
	// for crash tracing, a permit or their batch to fill, and on the standby of a single active consumer.
	WaitingSince time.Time `json:"waiting_since,omitzero"`

	// BusyUntil is when the last of the running attempts reaches its timeout. It
	// is zero if none runs that has one.
	BusyUntil time.Time `json:"busy_until,omitzero"`

	// Tracing is true while a suspect of this queue waits to run alone or does so,
	// and while this queue's messages wait for another's suspect.
	Tracing bool `json:"tracing,omitempty"`

	// Order is nil unless the queue is consumed in order.
	Order *OrderStatus `json:"order,omitempty"`

	// Rate is nil unless the consumer has a rate limit.
	Rate *RateStatus `json:"rate,omitempty"`

	// Hazards are those that the consumer has come across by itself.
	Hazards []Hazard `json:"hazards,omitempty"`

	// Depths are read from the broker every 5 s. While it cannot be asked there are
	// none. Those of shards are added up.
	Depths []QueueDepth `json:"depths,omitempty"`
}

// OrderStatus is a snapshot of the keys whose messages this process has unacked.
type OrderStatus struct {
	// Keys and Messages count them. The broker sends no more than Prefetch messages.
	Keys     int `json:"keys"`
	Messages int `json:"messages"`
	Prefetch int `json:"prefetch"`

	// WaitingKeys are those whose first message has failed, or is suspected of
	// killing a process, and is not settled yet; or whose abandoned handler still
	// runs. They have WaitingMessages in all.
	WaitingKeys     int `json:"waiting_keys"`
	WaitingMessages int `json:"waiting_messages"`

	// OldestKey has waited for longest, since OldestSince. That is zero if none waits.
	OldestKey   string    `json:"oldest_key,omitempty"`
	OldestSince time.Time `json:"oldest_since,omitzero"`

	// LargestKey has the most messages. Without an Order.Key there is none.
	LargestKey      string `json:"largest_key,omitempty"`
	LargestMessages int    `json:"largest_messages"`

	// Consumers is how many the broker lists on a queue that is not known to have a
	// single active consumer, and otherwise 0. With more than one there is no order
	// between them.
	Consumers int `json:"consumers,omitempty"`
}

// RateStatus is a snapshot of the messages in this process that wait for a permit.
type RateStatus struct {
	// PerSecond and Shared are the consumer's settings.
	PerSecond float64 `json:"per_second"`
	Shared    string  `json:"shared,omitempty"`

	// Waiting counts the messages, and WaitingKeys their keys. A limit without keys has one.
	// With an Order, those behind a waiting message count under its key.
	Waiting     int `json:"waiting"`
	WaitingKeys int `json:"waiting_keys"`

	// OldestSince is when the oldest of them was delivered, or zero.
	OldestSince time.Time `json:"oldest_since,omitzero"`

	// LargestKey has the most of them. Without a Rate.Key there is none.
	LargestKey      string `json:"largest_key,omitempty"`
	LargestMessages int    `json:"largest_messages"`

	// Full is true while the messages that wait under a Rate.Key take up three quarters of the
	// prefetch and cannot make way, so that other keys may be waiting in the broker.
	Full bool `json:"full,omitempty"`

	// Crowded is true while so many keys have used permits lately that new keys wait.
	Crowded bool `json:"crowded,omitempty"`
}

// QueueDepth is how many messages are ready in a queue.
type QueueDepth struct {
	Queue    string `json:"queue"`
	Role     string `json:"role"` // work, retry, dead-letter, suspects or notes
	Messages int    `json:"messages"`
}
