package millrace

import "time"

// SchedulerState says what part one replica of a cron scheduler has.
type SchedulerState string

// The states of a scheduler.
const (
	SchedulerStopped SchedulerState = "stopped" // Run has not been called, or has returned
	SchedulerJoining SchedulerState = "joining" // it is starting, or recovering from a fault
	SchedulerStandby SchedulerState = "standby" // it is in line for the lead
	SchedulerLeading SchedulerState = "leading"
)

// SchedulerStatus is a snapshot of one replica of a cron scheduler.
type SchedulerStatus struct {
	Queue string         `json:"queue"`
	State SchedulerState `json:"state"`

	// Trouble is the last fault, while the replica is out of line, the broker
	// blocks it, or after Run has failed. TroubleSince is when the first of those
	// faults came.
	Trouble      string    `json:"trouble,omitempty"`
	TroubleSince time.Time `json:"trouble_since,omitzero"`

	// Skipped counts the ticks that this replica has given up, the latest of them
	// at LastSkipped. One gap in a calendar spec counts as 1,000 at most.
	Skipped     int64     `json:"skipped,omitempty"`
	LastSkipped time.Time `json:"last_skipped,omitzero"`

	// Schedules are all that the queue holds, by name. Only the leader has them.
	Schedules []ScheduleStatus `json:"schedules,omitempty"`

	// Removed are the schedules that a running replica declares, and that do not
	// tick because of a Remove, by name. Only the leader has them.
	Removed []RemovedSchedule `json:"removed,omitempty"`

	// UnknownReplicas counts those that may be in line and have not told the leader
	// what they declare. Those of an earlier release never do, and together count
	// as one. While there is any, no schedule is found undeclared or is retired.
	UnknownReplicas int `json:"unknown_replicas,omitempty"`
}

// RemovedSchedule is a schedule that a replica declares while a Remove holds it.
type RemovedSchedule struct {
	Name string `json:"name"`

	// RedeclaredSince is set if there was a time, at or after the Remove, when no
	// replica declared it. Whoever has deployed it since may expect it to tick.
	RedeclaredSince time.Time `json:"redeclared_since,omitzero"`
}

// ScheduleStatus is a snapshot of one schedule of a cron scheduler.
type ScheduleStatus struct {
	Name   string `json:"name"`
	Paused bool   `json:"paused,omitempty"`

	// Last is when the latest tick that was published was due.
	Last time.Time `json:"last,omitzero"`

	// Owed counts ticks that the destination has not yet taken, and OldestOwed is
	// when the first was due. Every tick is owed for a moment, and a paused
	// schedule keeps those that it owes.
	Owed       int       `json:"owed,omitempty"`
	OldestOwed time.Time `json:"oldest_owed,omitzero"`

	// Trouble is why its last tick failed, until one is published. FailingSince is
	// this leader's first such failure.
	Trouble      string    `json:"trouble,omitempty"`
	FailingSince time.Time `json:"failing_since,omitzero"`

	// UndeclaredSince is set if it came from a Config, and no replica's has it any more.
	UndeclaredSince time.Time `json:"undeclared_since,omitzero"`
}
