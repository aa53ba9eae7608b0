package cron

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	robfig "github.com/robfig/cron/v3"
)

var fieldNames = [...]string{"minute", "hour", "day of month", "month", "day of week"}

// parseSpec reads a Schedule's Spec and Location.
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
	case len(words) == 1 && strings.HasPrefix(words[0], "@"):
		c, err := parseCalendar(strings.ToLower(words[0]), zone)
		if err != nil {
			return nil, errors.New("use @hourly, @daily, @midnight, @weekly, @monthly, @yearly, @annually or @every")
		}
		return c, nil
	case len(words) != len(fieldNames):
		return nil, fmt.Errorf("want 5 fields (%s), found %d", strings.Join(fieldNames[:], ", "), len(words))
	}
	words[4] = sundayAsZero(words[4])
	for i, word := range words {
		if err := checkField(i, word); err != nil {
			return nil, fmt.Errorf("%s field: %w", fieldNames[i], err)
		}
	}
	c, err := parseCalendar(strings.Join(words, " "), zone)
	if err != nil {
		return nil, err
	}
	if c.wallAfter(time.Unix(0, 0)).IsZero() {
		return nil, fmt.Errorf("day of month field: month %s never has a day %s", words[3], words[2])
	}
	return c, nil
}

// item is stricter than the parser, which reads "*-5" as "*" and "," as never.
var item = regexp.MustCompile(`^([*?]|[[:alnum:]]+(-[[:alnum:]]+)?)(/\d+)?$`)

// checkField parses one field alone, since the parser's errors name none.
func checkField(i int, word string) error {
	for part := range strings.SplitSeq(word, ",") {
		if !item.MatchString(part) {
			return fmt.Errorf("%q is not a value, a range or *, with an optional /step", part)
		}
	}
	alone := []string{"*", "*", "*", "*", "*"}
	alone[i] = word
	_, err := robfig.ParseStandard(strings.Join(alone, " "))
	return err
}

var toSunday = regexp.MustCompile(`^([1-6]|mon|tue|wed|thu|fri|sat)-(?:7|sun)(?:/(\d{1,2}))?$`)

// sundayAsZero rewrites what crontabs allow and the parser does not: 7 for
// Sunday, and ranges that end on it.
func sundayAsZero(field string) string {
	parts := strings.Split(strings.ToLower(field), ",")
	for i, part := range parts {
		if part == "7" {
			parts[i] = "0"
		}
		match := toSunday.FindStringSubmatch(part)
		if match == nil {
			continue
		}
		first, err := strconv.Atoi(match[1])
		if err != nil {
			first = strings.Index("sun mon tue wed thu fri sat", match[1]) / len("sun ")
		}
		step := 1
		if match[2] != "" {
			step, _ = strconv.Atoi(match[2]) // the pattern allows only digits
		}
		parts[i] = fmt.Sprintf("%d-6/%d", first, step)
		if step > 0 && (7-first)%step == 0 {
			parts[i] += ",0"
		}
	}
	return strings.Join(parts, ",")
}

func parseCalendar(expression string, zone *time.Location) (calendar, error) {
	parsed, err := robfig.ParseStandard("CRON_TZ=UTC " + expression)
	if err != nil {
		return calendar{}, err
	}
	return calendar{fields: parsed.(*robfig.SpecSchedule), zone: zone}, nil
}
