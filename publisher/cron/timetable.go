package cron

import "time"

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

// calendar ticks when a zone's clock matches five fields.
type calendar struct {
	*fields
	zone *time.Location
}

// fields matches a clock's readings, which are written as times in UTC.
type fields struct{ minute, hour, day, month, weekday values }

func (c calendar) next(after time.Time) time.Time {
	const everyHour = 1<<24 - 1
	after = after.Truncate(time.Second)
	if c.hour.bits&everyHour == everyHour {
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
func (f *fields) wallAfter(reading time.Time) time.Time {
	t := reading.UTC().Truncate(time.Minute).Add(time.Minute)
	// The rarest days, such as a fifth Friday in February, can be 40 years apart.
	for end := t.AddDate(41, 0, 0); t.Before(end); {
		switch {
		case !f.month.has(int(t.Month())):
			t = time.Date(t.Year(), t.Month()+1, 1, 0, 0, 0, 0, time.UTC)
		case !f.hasDay(t):
			t = t.Truncate(24 * time.Hour).Add(24 * time.Hour)
		case !f.hour.has(t.Hour()):
			t = t.Truncate(time.Hour).Add(time.Hour)
		case !f.minute.has(t.Minute()):
			t = t.Add(time.Minute)
		default:
			return t
		}
	}
	return time.Time{}
}

func (f *fields) hasDay(t time.Time) bool {
	date, weekday := f.day.hasDay(t.Day(), t), f.weekday.hasDay(int(t.Weekday()), t)
	if f.day.star || f.weekday.star {
		return date && weekday
	}
	return date || weekday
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
