package cron

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

// Config sets up a [Scheduler]. Connection and Queue are required.
type Config struct {
	// Connection says how to reach the broker.
	Connection millrace.Connection

	// Queue names the queue that holds the state, such as "billing.cron". The
	// replicas that share it share their schedules. Run declares it, and nothing
	// else may use it.
	Queue string

	// Schedules are added if the state lacks them. One that was edited here
	// replaces the stored one once this replica leads; one that was not leaves
	// alone what Set, Pause and Remove did. Taking one out of this list does not
	// stop it: call [Scheduler.Remove]. Default: none.
	Schedules []Schedule

	// Grace is how late a tick may be before it counts as missed. It should
	// outlast a change of leader. Default: 1 minute.
	Grace time.Duration

	// Telemetry says where spans and metrics go. Default: the global providers.
	Telemetry millrace.Telemetry

	// Logger receives the events. Default: slog's default logger.
	Logger *slog.Logger

	// OnEvent observes the same events. The scheduler waits for it, so it must
	// not wait for the scheduler. Default: none.
	OnEvent func(millrace.Event)
}

func (c Config) withDefaults() Config {
	c.Grace = cmp.Or(c.Grace, time.Minute)
	schedules := make([]Schedule, len(c.Schedules))
	for i, s := range c.Schedules {
		schedules[i] = s.clone()
	}
	c.Schedules = schedules
	return c
}

func (c Config) validate() error {
	if err := c.Connection.Validate(); err != nil {
		return err
	}
	if err := wire.CheckShort("Config.Queue", c.Queue); err != nil {
		return fmt.Errorf("cron: %w: use a shorter name", err)
	}
	switch {
	case c.Queue == "":
		return errors.New(`cron: Config.Queue is empty: name the queue for the state, such as "billing.cron"`)
	case strings.HasPrefix(c.Queue, "amq.") || strings.ContainsAny(c.Queue, "\r\n"):
		return fmt.Errorf(`cron: Config.Queue is %q: use a name with no line break that does not begin with "amq."`, c.Queue)
	case c.Grace < time.Second:
		return fmt.Errorf("cron: Config.Grace is %v: use a second or more, or 0 for the default", c.Grace)
	}
	trial := newState()
	for i, s := range c.Schedules {
		if trial.Entries[s.Name] != nil {
			return fmt.Errorf("cron: Config.Schedules[%d]: the Name %q is taken: give each its own", i, s.Name)
		}
		if err := cmp.Or(c.checkDestination(s), trial.put(s, time.Now())); err != nil {
			return fmt.Errorf("cron: Config.Schedules[%d]: %w", i, err)
		}
	}
	return nil
}

func (c Config) checkDestination(s Schedule) error {
	if s.Queue == c.Queue {
		return fmt.Errorf("schedule %q: its Queue is Config.Queue, which holds the state: send ticks to another", s.Name)
	}
	return nil
}
