package health

import (
	"time"

	"github.com/millrace-go/millrace"
)

// Status is the verdict on a router.
type Status string

// The verdicts.
const (
	Healthy   Status = "healthy"
	Degraded  Status = "degraded"  // some check is a warning
	Unhealthy Status = "unhealthy" // some check is critical
)

// Level is how bad one check's finding is.
type Level string

// The levels.
const (
	OK       Level = "ok"
	Warning  Level = "warning"
	Critical Level = "critical"
)

// Check names something that is watched. Besides the constants, each [millrace.HazardKind]
// is a check, whose level is the hazard's severity.
type Check string

// The checks. All but the first three are made for each queue.
const (
	CheckRunning       Check = "running"
	CheckPublisher     Check = "publisher"
	CheckShard         Check = "shard"
	CheckConsuming     Check = "consuming"
	CheckProgress      Check = "progress"
	CheckHeld          Check = "held"
	CheckCrashTracing  Check = "crash_tracing"
	CheckKeyWait       Check = "key_wait"
	CheckPrefetchFull  Check = "prefetch_full"
	CheckOrder         Check = "order"
	CheckRate          Check = "rate" // that kind of hazard too
	CheckConfiguration Check = "configuration"
	CheckQueueDepth    Check = "queue_depth"
	CheckOverflow      Check = "overflow"
	CheckHandlingTime  Check = "handling_time"
	CheckErrorRate     Check = "error_rate"
	CheckDeadLetters   Check = "dead_letters"
)

// The checks of an outbox, whose name is in [Finding.Queue].
const (
	CheckOutboxRelay   Check = "outbox_relay"
	CheckOutboxBacklog Check = "outbox_backlog"
	CheckOutboxAge     Check = "outbox_age"
)

// The checks of a cron scheduler.
const (
	CheckScheduler    Check = "scheduler"
	CheckTicksOwed    Check = "ticks_owed"
	CheckTicksSkipped Check = "ticks_skipped"
	CheckUndeclared   Check = "schedule_undeclared"
	CheckRemoved      Check = "schedule_removed"
)

// Finding is what one check found.
type Finding struct {
	Check Check  `json:"check"`
	Queue string `json:"queue,omitempty"`
	Shard string `json:"shard,omitempty"`
	Level Level  `json:"level"`
	Text  string `json:"text"`
}

// Alert is a change of a check's level.
type Alert struct {
	Finding
	Previous Level     `json:"previous"`
	Time     time.Time `json:"time"`
}

// Report is the state of a router and its process.
type Report struct {
	Status Status `json:"status"`

	// Live is false when a restart may help: a consumer is stuck, or the router
	// has closed. An outage of the broker leaves it true.
	Live bool `json:"live"`

	// Ready is true while the router runs, can publish, and every consumer is
	// connected and not stuck. Thresholds play no part.
	Ready bool `json:"ready"`

	// Reasons are the checks that are not OK.
	Reasons []Finding `json:"reasons"`

	Publisher  millrace.ConnectionState   `json:"publisher"`
	Consumers  []ConsumerReport           `json:"consumers"`
	Outboxes   []millrace.OutboxStatus    `json:"outboxes,omitempty"`
	Schedulers []millrace.SchedulerStatus `json:"schedulers,omitempty"`
	HeapBytes  uint64                     `json:"heap_bytes"`
	Goroutines int                        `json:"goroutines"`
	Time       time.Time                  `json:"time"`
}

// ConsumerReport adds the figures of the window to a consumer's status.
type ConsumerReport struct {
	millrace.ConsumerStatus
	Attempts    int           `json:"attempts"`
	PerSecond   float64       `json:"attempts_per_second"`
	ErrorRate   float64       `json:"error_rate"`
	Mean        time.Duration `json:"mean_handling_time_ns"`
	Slowest     time.Duration `json:"slowest_handling_time_ns"`
	DeadLetters int           `json:"dead_letter_growth"`
}
