package cron

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"
	"unicode/utf8"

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
	// replaces the stored one; one that was not leaves alone what Set, Pause and
	// Remove did. One that is taken out of every replica's list is reported as
	// [EventUndeclared], and ticks on until it is retired. Default: none.
	Schedules []Schedule

	// RetireAfter ends a schedule that came from a Config, once this service has
	// run for so long with no replica that declares it. The schedule comes back
	// when one does. It should far outlast a restart or a network fault of one
	// replica, as an hour does. Default: never.
	RetireAfter time.Duration

	// Service tells apart services that share Queue. A schedule is retired only
	// while the service that declared it is running, so one that is scaled to zero
	// keeps its schedules. Default: none; replicas with none count as one service.
	Service string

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
	case c.RetireAfter != 0 && c.RetireAfter < time.Second:
		return fmt.Errorf("cron: Config.RetireAfter is %v: use a duration such as time.Hour, or 0 for never", c.RetireAfter)
	case len(c.Service) > maxName || !utf8.ValidString(c.Service):
		return fmt.Errorf("cron: Config.Service is %.40q: use up to %d bytes of UTF-8", c.Service, maxName)
	}
	trial := newState()
	for i, s := range c.Schedules {
		if trial.Entries[s.Name] != nil {
			return fmt.Errorf("cron: Config.Schedules[%d]: the Name %q is taken: give each its own", i, s.Name)
		}
		if err := cmp.Or(trial.put(s, time.Now()), c.checkNew(s), c.checkFormerly(i)); err != nil {
			return fmt.Errorf("cron: Config.Schedules[%d]: %w", i, err)
		}
	}
	return nil
}

// checkNew has the checks that a leader leaves to whoever writes a schedule.
func (c Config) checkNew(s Schedule) error {
	if s.Queue == c.Queue {
		return fmt.Errorf("schedule %q: its Queue is Config.Queue, which holds the state: send ticks to another", s.Name)
	}
	if _, err := s.parseNew(); err != nil {
		return fmt.Errorf("schedule %q: %w", s.Name, err)
	}
	return nil
}

func (c Config) checkFormerly(i int) error {
	s := c.Schedules[i]
	for j, other := range c.Schedules {
		if s.Formerly != "" && j != i && (other.Name == s.Formerly || other.Formerly == s.Formerly) {
			return fmt.Errorf("schedule %q: its Formerly %q is also claimed by Config.Schedules[%d]: leave that name to one of them", s.Name, s.Formerly, j)
		}
	}
	return nil
}
