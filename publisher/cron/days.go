package cron

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// dayRule matches days that differ from month to month, such as the last.
type dayRule func(day time.Time) bool

var (
	lastDayPattern    = regexp.MustCompile(`^L(?:-(\d+))?$`)
	nearestPattern    = regexp.MustCompile(`^(\d+|L)W$`)
	nthWeekdayPattern = regexp.MustCompile(`^(\d+|[A-Z]{3})(?:L|#(\d+))$`)
	hashPattern       = regexp.MustCompile(`^H($|[/(])`)
	anyRulePattern    = regexp.MustCompile(`#|(^|[^A-Z])(L|W|LW)($|[^A-Z])`)
)

// parseRule reads L, W and #, as in Quartz and Spring. For a part that has none
// of them it returns nothing.
func (f *field) parseRule(part string) (dayRule, error) {
	switch {
	case hashPattern.MatchString(part):
		return nil, fmt.Errorf("the H of Jenkins is not supported: choose a value from %d to %d", f.min, f.max)
	case f == dayField && lastDayPattern.MatchString(part):
		return lastDay(part)
	case f == dayField && nearestPattern.MatchString(part):
		return nearestWeekday(strings.TrimSuffix(part, "W"))
	case f == weekdayField && nthWeekdayPattern.MatchString(part):
		match := nthWeekdayPattern.FindStringSubmatch(part)
		return nthWeekday(part, match[1], match[2])
	case !anyRulePattern.MatchString(part):
		return nil, nil
	case f == dayField:
		return nil, fmt.Errorf("%q is not a day: write L for the last, L-3 for three before it, LW for the last weekday, "+
			"or 15W for the weekday nearest to the 15th", part)
	case f == weekdayField:
		return nil, fmt.Errorf("%q is not a day: write SAT for Saturday, FRIL for the month's last Friday, or FRI#3 for its third", part)
	}
	return nil, fmt.Errorf("only the day fields take L, W and #: use %d to %d", f.min, f.max)
}

func daysInMonth(day time.Time) int {
	return time.Date(day.Year(), day.Month()+1, 0, 0, 0, 0, 0, time.UTC).Day()
}

func lastDay(part string) (dayRule, error) {
	before, err := strconv.Atoi("0" + strings.TrimLeft(part, "L-"))
	if err != nil || before > 30 {
		return nil, fmt.Errorf("%q is before the month begins: use L-1 to L-30", part)
	}
	return func(day time.Time) bool { return day.Day() == daysInMonth(day)-before }, nil
}

// nearestWeekday never leaves the month, and passes over one that lacks the date.
func nearestWeekday(date string) (dayRule, error) {
	fixed := 0
	if date != "L" {
		var err error
		if fixed, err = dayField.value(date); err != nil {
			return nil, err
		}
	}
	return func(day time.Time) bool {
		target, last := fixed, daysInMonth(day)
		if fixed == 0 {
			target = last
		}
		switch after := day.Day() - target; {
		case target > last || day.Weekday() == time.Saturday || day.Weekday() == time.Sunday:
			return false
		case day.Weekday() == time.Monday:
			return after == 0 || after == 1 || after == 2 && target == 1
		case day.Weekday() == time.Friday:
			return after == 0 || after == -1 || after == -2 && target == last
		default:
			return after == 0
		}
	}, nil
}

// nthWeekday matches the month's last such day if nth is empty. It takes only
// names, since Quartz counts from Sunday as 1 and Spring from Monday as 1.
func nthWeekday(part, name, nth string) (dayRule, error) {
	names := weekdayField.names
	weekday, err := weekdayField.value(name)
	if err != nil {
		return nil, err
	}
	if !slices.Contains(names, name) {
		rest := strings.TrimPrefix(part, name)
		fix := names[weekday%sunday] + rest
		if weekday > 0 {
			fix += ", or " + names[weekday-1] + rest + " if the spec is from Quartz"
		}
		return nil, fmt.Errorf("in %q the day must be a name, since schedulers number days differently: write %s", part, fix)
	}
	n, _ := strconv.Atoi(nth) // none, or one out of range, is caught below
	if nth != "" && (n < 1 || n > 5) {
		return nil, errors.New("a month has each day five times at most: use #1 to #5")
	}
	return func(day time.Time) bool {
		if nth == "" {
			return int(day.Weekday()) == weekday && day.Day()+7 > daysInMonth(day)
		}
		return int(day.Weekday()) == weekday && (day.Day()+6)/7 == n
	}, nil
}

func (v values) hasDay(n int, day time.Time) bool {
	return v.has(n) || slices.ContainsFunc(v.rules, func(rule dayRule) bool { return rule(day) })
}
