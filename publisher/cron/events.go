package cron

import "github.com/millrace-go/millrace"

// Events of a scheduler, besides those about its connections. Queue is
// [Config.Queue], Handler is the schedule's name and MessageID the tick's id.
const (
	EventJoined     millrace.EventKind = "cron_joined"      // this replica is in line for the lead
	EventElected    millrace.EventKind = "cron_elected"     // this replica has read the state and leads
	EventTick       millrace.EventKind = "cron_tick"        // a tick was published; Duration is how late
	EventTickFailed millrace.EventKind = "cron_tick_failed" // it is kept, and tried again after Duration
	EventSkipped    millrace.EventKind = "cron_skipped"     // ticks were given up; Err says which and why
	EventClockSkew  millrace.EventKind = "cron_clock_skew"  // the state is Duration ahead of this replica's clock
)

// Events about what replicas declare. Handler is the schedule's name, and Err
// says more.
const (
	EventUndeclared   millrace.EventKind = "cron_undeclared"    // no replica's Config has had it for Duration
	EventRetired      millrace.EventKind = "cron_retired"       // it was ended, until a replica declares it again
	EventStillRemoved millrace.EventKind = "cron_still_removed" // a replica declares it, and a Remove keeps it from ticking
	EventRenamed      millrace.EventKind = "cron_renamed"       // it has taken over from its other name
	EventSteppedDown  millrace.EventKind = "cron_stepped_down"  // the leader joins again, to find replicas of an earlier release
	EventSpecWarning  millrace.EventKind = "cron_spec_warning"  // its Spec does not tick as it reads
)

// notice is an event that is reported once the state that it tells of is stored.
type notice struct {
	millrace.Event
	skipped int64 // ticks
}
