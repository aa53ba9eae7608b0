package cron

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"
)

var descriptors = map[string]string{
	"@hourly": "0 * * * *", "@daily": "0 0 * * *", "@midnight": "0 0 * * *", "@weekly": "0 0 * * 0",
	"@monthly": "0 0 1 * *", "@yearly": "0 0 1 1 *", "@annually": "0 0 1 1 *",
}

// parseSpec reads a Schedule's Spec and Location. It accepts all that any release
// has stored; see misleading for what a new spec must pass as well.
func parseSpec(spec, location string) (timetable, error) {
	words := strings.Fields(spec)
	zone, err := loadZone(location)
	if err != nil {
		return nil, fmt.Errorf("bad Location %q: %w", location, err)
	}
	if len(words) > 0 {
		if key, name, ok := strings.Cut(words[0], "="); ok && name != "" && (key == "CRON_TZ" || key == "TZ") {
			if location != "" && location != name {
				return nil, fmt.Errorf("bad Spec %q: Location is %q: name the time zone in one place", spec, location)
			}
			if zone, err = loadZone(name); err != nil {
				return nil, fmt.Errorf("bad Spec %q: time zone: %w", spec, err)
			}
			words = words[1:]
		}
	}
	table, err := parseWords(words, zone)
	if err != nil {
		return nil, fmt.Errorf("bad Spec %q: %w", spec, err)
	}
	return table, nil
}

func loadZone(name string) (*time.Location, error) {
	if name == "Local" {
		return nil, errors.New(`it may differ between replicas: use a name such as "Europe/Berlin"`)
	}
	zone, err := time.LoadLocation(name)
	if err != nil {
		return nil, fmt.Errorf(`%w: use a name such as "Europe/Berlin", and import time/tzdata where the system has no zones`, err)
	}
	return zone, nil
}

func parseWords(words []string, zone *time.Location) (timetable, error) {
	switch {
	case len(words) > 0 && strings.EqualFold(words[0], "@every"):
		d, err := time.ParseDuration(strings.Join(words[1:], " "))
		if err != nil || d < time.Second || d%time.Second != 0 {
			return nil, errors.New(`@every takes a duration of whole seconds, such as "90s" or "1h30m"`)
		}
		return interval(d / time.Second), nil
	case len(words) > 0 && strings.EqualFold(words[0], "@reboot"):
		return nil, errors.New("@reboot has no meaning for a set of replicas: publish the message at start-up, " +
			"or use @hourly, @daily or another time")
	case len(words) > 0 && strings.HasPrefix(words[0], "@"):
		fields, ok := descriptors[strings.ToLower(words[0])]
		if !ok || len(words) > 1 {
			return nil, errors.New("use @hourly, @daily, @midnight, @weekly, @monthly, @yearly, @annually or @every, with no fields")
		}
		words = strings.Fields(fields)
	case len(words) != 5:
		return nil, wrongFieldCount(words)
	}
	return parseCalendar(words, zone)
}

func wrongFieldCount(words []string) error {
	err := fmt.Errorf("want 5 fields (minute, hour, day of month, month, day of week), found %d", len(words))
	if len(words) != 6 && len(words) != 7 {
		return err
	}
	fix := fmt.Sprintf("write %q", strings.Join(words[1:6], " "))
	if _, wrong := parseCalendar(words[1:6], time.UTC); wrong != nil {
		fix = "leave out the seconds, the year or the command"
	} else if words[0] != "0" {
		fix += `, or use a Spec such as "@every 10s"`
	}
	if strings.ContainsAny(words[5], "1234567") {
		fix += "; name the days of the week, as Quartz counts from Sunday as 1"
	}
	return fmt.Errorf("%w: there is no field for seconds or years: %s", err, fix)
}

func parseCalendar(words []string, zone *time.Location) (timetable, error) {
	var parsed [5]values
	for i, f := range []*field{minuteField, hourField, dayField, monthField, weekdayField} {
		var err error
		if parsed[i], err = f.parse(words[i]); err != nil {
			return nil, err
		}
	}
	c := calendar{&fields{parsed[0], parsed[1], parsed[2], parsed[3], parsed[4]}, zone}
	if c.wallAfter(time.Unix(0, 0)).IsZero() {
		return nil, dayField.errorf("month %s never has a day %s", words[3], words[2])
	}
	return c, nil
}

// misleading says why a spec reads as one thing and means another, if it does.
func misleading(table timetable) error {
	c, ok := table.(calendar)
	if !ok {
		return nil
	}
	return cmp.Or(c.minute.misleading, c.hour.misleading, c.day.misleading, c.month.misleading, c.weekday.misleading)
}

// specWarning is misleading, or else the lesser surprise of an uneven step, which
// every cron accepts.
func specWarning(table timetable) error {
	c, ok := table.(calendar)
	if !ok {
		return nil
	}
	return cmp.Or(misleading(c), c.minute.uneven, c.hour.uneven)
}
