package cron

import (
	"time"

	robfig "github.com/robfig/cron/v3"
)

// timetable is a parsed spec. Its ticks are whole seconds, and depend on nothing
// but the spec, so every replica finds the same ones.
type timetable interface {
	// next returns the first tick that is later than after.
	next(after time.Time) time.Time
}

// interval ticks at each multiple of its seconds since the Unix epoch.
type interval int64

func (i interval) next(after time.Time) time.Time {
	now, step := after.Unix(), int64(i)
	return time.Unix(now-(now%step+step)%step+step, 0).UTC()
}

// calendar ticks when a zone's clock matches five fields. The parser's own Next
// loses a daily tick when the clocks go forward and doubles it when they go
// back, so it is only ever given a clock's reading, written as a time in UTC.
type calendar struct {
	fields *robfig.SpecSchedule
	zone   *time.Location
}

func (c calendar) next(after time.Time) time.Time {
	const everyHour = 1<<24 - 1
	after = after.Truncate(time.Second)
	if c.fields.Hour&everyHour == everyHour {
		return c.nextShown(after).In(c.zone)
	}
	return c.nextReached(after).In(c.zone)
}

// nextShown finds the next instant at which the clock shows a match, so ticks
// keep their spacing through a change.
func (c calendar) nextShown(after time.Time) time.Time {
	for from := after.Add(time.Second); ; {
		offset, end := c.period(from)
		tick := c.wallAfter(from.Add(offset - time.Second)).Add(-offset)
		if end.IsZero() || tick.Before(end) {
			return tick
		}
		from = end
	}
}

// nextReached finds when the clock first reaches or passes the next match that
// it has not reached before, so a time of day comes once on every day.
func (c calendar) nextReached(after time.Time) time.Time {
	reached := c.wall(after)
	if start, _ := after.In(c.zone).ZoneBounds(); !start.IsZero() {
		reached = later(reached, c.wall(start.Add(-time.Second)))
	}
	match := c.wallAfter(reached)
	for from := after; ; {
		offset, end := c.period(from)
		if tick := match.Add(-offset); end.IsZero() || tick.Before(end) {
			return later(tick, from)
		}
		from = end
	}
}

// period returns the zone's offset at t, and until when it holds: zero for ever.
func (c calendar) period(t time.Time) (offset time.Duration, end time.Time) {
	t = t.In(c.zone)
	_, seconds := t.Zone()
	if _, end = t.ZoneBounds(); !end.IsZero() && !end.After(t) {
		end = t.Add(time.Hour) // beyond a zone's table, ZoneBounds ends a leap year a day early
	}
	return time.Duration(seconds) * time.Second, end
}

func (c calendar) wall(t time.Time) time.Time {
	offset, _ := c.period(t)
	return t.UTC().Add(offset)
}

// wallAfter returns the next reading that matches, or zero if none ever does.
func (c calendar) wallAfter(reading time.Time) time.Time {
	if match := c.fields.Next(reading.UTC()); !match.IsZero() {
		return match
	}
	// Next looks five years ahead, and leap days can be eight apart.
	return c.fields.Next(reading.UTC().AddDate(4, 0, 0))
}

// lastTicks returns the latest n ticks that are later than after and no later
// than until. It searches back from until, so a long outage costs little.
func lastTicks(table timetable, after, until time.Time, n int) []time.Time {
	for back := int64(1); n > 0; back *= 2 {
		from := later(after, time.Unix(until.Unix()-back, 0))
		var ticks []time.Time
		for t := table.next(from); !t.After(until); t = table.next(t) {
			ticks = append(ticks, t)
		}
		if len(ticks) >= n || from.Equal(after) {
			return ticks[max(0, len(ticks)-n):]
		}
	}
	return nil
}

// countTicks counts from the tick first to the tick last, and stops at 1,000
// where it has to step through them.
func countTicks(table timetable, first, last time.Time) (n int64) {
	if step, ok := table.(interval); ok {
		return (last.Unix()-first.Unix())/int64(step) + 1
	}
	for t := first; !t.After(last) && n < 1000; t = table.next(t) {
		n++
	}
	return n
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
