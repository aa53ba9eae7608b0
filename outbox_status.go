package millrace

import "time"

// OutboxStatus is a snapshot of the messages that an outbox has stored and not sent,
// whichever process stored them, and of this process's relays.
type OutboxStatus struct {
	Name string `json:"name"`

	// Backlog counts the messages. The broker has turned down Failing of them.
	Backlog int64 `json:"backlog"`
	Failing int64 `json:"failing"`

	// OldestAge is the time from the start of the oldest one's transaction to ReadAt,
	// by the database's clock. It is 0 without a backlog.
	OldestAge time.Duration `json:"oldest_age_ns"`

	// ReadAt is when those figures were read. It is zero if they never were.
	ReadAt time.Time `json:"read_at,omitzero"`

	// ReadError says why the figures are out of date, and is empty while they are not:
	// the database cannot be read, or neither Relay nor Watch runs in this process.
	ReadError string `json:"read_error,omitempty"`

	// Relays is how many run in this process.
	Relays int `json:"relays"`

	// Trouble is what keeps a relay of this process from sending, or the error that
	// ended it. It is empty again once a relay works.
	Trouble string `json:"trouble,omitempty"`
}
