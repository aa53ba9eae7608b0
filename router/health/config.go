package health

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/millrace-go/millrace/internal/nils"
)

// Config sets up a [Monitor]. Its zero value is the default.
type Config struct {
	// QueueDepth is for the messages that are ready in a work queue, all
	// priorities together. Default: 1,000 and 5,000.
	QueueDepth Threshold[int]

	// HandlingTime is for the slowest attempt in the window. Default: 30 s and 120 s.
	HandlingTime Threshold[time.Duration]

	// ErrorRate is for the part of the window's attempts that failed, once there
	// have been 20. Default: 0.05 and 0.15.
	ErrorRate Threshold[float64]

	// DeadLetters is for the growth of the dead-letter queue in the window.
	// Default: 10 and 50.
	DeadLetters Threshold[int]

	// Window is how far back those three look. Default: 5 minutes.
	Window time.Duration

	// KeyWait is for the key of an ordered queue that has waited for longest, mostly
	// for a retry. Default: 2 and 15 minutes.
	KeyWait Threshold[time.Duration]

	// StallAfter is how long messages may wait with none being settled.
	// Default: twice the handler's timeout, at least a minute, and until a minute
	// after the timeout of any job that runs. With no timeout it is 30 minutes,
	// and a handler that runs for longer is only a warning.
	StallAfter time.Duration

	// Outboxes are watched too. Each needs its Relay or its Watch running in this
	// process. Default: none.
	Outboxes []Outbox

	// OutboxBacklog is for the messages that an outbox has not sent, and OutboxAge for
	// the oldest of them. Default: 10,000 and 100,000; 1 and 5 minutes.
	OutboxBacklog Threshold[int]
	OutboxAge     Threshold[time.Duration]

	// Schedulers are watched too. Default: none.
	Schedulers []Scheduler

	// TickOutage is when a fault of a scheduler or a schedule, which is a warning at
	// once, becomes critical. If it is negative, that is never. Default: 1 minute.
	TickOutage time.Duration

	// OnAlert is called by [Monitor.Run] whenever a check changes its level,
	// back to [OK] too. Default: none.
	OnAlert func(Alert)

	// Logger receives the same alerts. Default: slog's default logger.
	Logger *slog.Logger
}

// Threshold gives the values at which a check becomes a warning, and critical.
// A zero keeps that default, and a negative one turns that level off.
type Threshold[T ~int | ~int64 | ~float64] struct{ Warning, Critical T }

func (t Threshold[T]) level(value T) Level {
	switch {
	case t.Critical > 0 && value >= t.Critical:
		return Critical
	case t.Warning > 0 && value >= t.Warning:
		return Warning
	default:
		return OK
	}
}

func (t *Threshold[T]) fill(field string, warning, critical T) error {
	t.Warning, t.Critical = cmp.Or(t.Warning, warning), cmp.Or(t.Critical, critical)
	if t.Critical > 0 && t.Warning > t.Critical {
		return fmt.Errorf("health: Config.%s warns at %v, above its critical %v: set both", field, t.Warning, t.Critical)
	}
	return nil
}

func (c *Config) fill() error {
	c.Window = cmp.Or(c.Window, 5*time.Minute)
	c.TickOutage = cmp.Or(c.TickOutage, time.Minute)
	c.Outboxes, c.Schedulers = slices.Clone(c.Outboxes), slices.Clone(c.Schedulers)
	switch {
	case slices.ContainsFunc(c.Outboxes, nils.Is) || slices.ContainsFunc(c.Schedulers, nils.Is):
		return errors.New("health: Config.Outboxes or Config.Schedulers has a nil: make them before the monitor")
	case c.Window < time.Second:
		return fmt.Errorf("health: Config.Window is %v: use a second or more, or 0 for the default", c.Window)
	case c.StallAfter != 0 && c.StallAfter < time.Millisecond:
		return fmt.Errorf("health: Config.StallAfter is %v: use a duration such as time.Minute, or 0 for the default", c.StallAfter)
	case max(c.ErrorRate.Warning, c.ErrorRate.Critical) > 1:
		return errors.New("health: Config.ErrorRate is above 1: use a fraction, such as 0.05 for 5%")
	}
	return errors.Join(
		c.QueueDepth.fill("QueueDepth", 1000, 5000),
		c.HandlingTime.fill("HandlingTime", 30*time.Second, 120*time.Second),
		c.KeyWait.fill("KeyWait", 2*time.Minute, 15*time.Minute),
		c.OutboxBacklog.fill("OutboxBacklog", 10_000, 100_000),
		c.OutboxAge.fill("OutboxAge", time.Minute, 5*time.Minute),
		c.ErrorRate.fill("ErrorRate", 0.05, 0.15),
		c.DeadLetters.fill("DeadLetters", 10, 50))
}

const minStall = time.Minute

func (c *Config) stallAfter(timeout time.Duration) time.Duration {
	if timeout < 0 {
		return cmp.Or(c.StallAfter, 30*time.Minute)
	}
	return cmp.Or(c.StallAfter, max(2*timeout, minStall))
}
