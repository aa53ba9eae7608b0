package cron

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// field describes one of the five fields of a spec.
type field struct {
	name     string
	min, max int
	names    []string // of the values from min on
	unit     time.Duration
}

var (
	minuteField  = &field{name: "minute", max: 59, unit: time.Minute}
	hourField    = &field{name: "hour", max: 23, unit: time.Hour}
	dayField     = &field{name: "day of month", min: 1, max: 31, unit: 24 * time.Hour}
	monthField   = &field{name: "month", min: 1, max: 12, names: strings.Fields("JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC")}
	weekdayField = &field{name: "day of week", max: 6, names: strings.Fields("SUN MON TUE WED THU FRI SAT"), unit: 24 * time.Hour}
)

// sunday is the number that Sunday has besides 0.
const sunday = 7

// values is what one field of a spec matches.
type values struct {
	bits  uint64
	rules []dayRule
	star  bool // it restricts nothing

	// misleading is set if the field reads as one thing and means another. Such a
	// spec is refused when it is written, and still ticks if it is stored.
	misleading error
	// uneven is set if a step does not divide the hour or the day.
	uneven error
	// respell is set if the first release cannot read these numbers as written.
	respell bool
}

func (v values) has(n int) bool { return v.bits&(1<<n) != 0 }

func (f *field) parse(word string) (v values, err error) {
	for part := range strings.SplitSeq(strings.ToUpper(word), ",") {
		rule, err := f.parseRule(part)
		if rule != nil {
			v.rules = append(v.rules, rule)
		} else if err == nil {
			err = f.parseRange(part, &v)
		}
		if err != nil {
			return v, f.errorf("%w", err)
		}
	}
	return v, nil
}

func (f *field) errorf(format string, args ...any) error {
	return fmt.Errorf(f.name+" field: "+format, args...)
}

var rangePattern = regexp.MustCompile(`^(?:([*?])|([[:alnum:]]+)(?:-([[:alnum:]]+))?)(?:/(\d+))?$`)

func (f *field) parseRange(part string, v *values) (err error) {
	match := rangePattern.FindStringSubmatch(part)
	if match == nil {
		return fmt.Errorf("%q is not a value, a range or *, with an optional /step: write it as in %d, %[2]d-%d or */2", part, f.min, f.max)
	}
	star, from, to, by := match[1] != "", match[2], match[3], match[4]
	first, last, step := f.min, f.max, 1
	if by != "" {
		if step, err = strconv.Atoi(by); err != nil || step == 0 {
			return fmt.Errorf("%q has a step of %s: use 1 to %d", part, by, f.max-f.min)
		}
	}
	if !star {
		if first, last, err = f.bounds(from, to, by != ""); err != nil {
			return err
		}
	}
	for n := first; ; n += step {
		if v.bits |= 1 << f.wrap(n); last-n < step {
			break
		}
	}
	v.star = v.star || star && step == 1
	if f == weekdayField && !star {
		v.respell = v.respell || !firstReleaseWeekdays.MatchString(part)
	}

	switch cycle := f.max - f.min + 1; {
	case step > max(1, last-first) && (step != cycle || f == dayField || to != "" && last-first < cycle-1):
		v.misleading = f.errorf("%q means only %d, as the step is longer than the range %d-%d: %s", part, first, first, last, f.insteadOf(first, step))
	case f == weekdayField && to == "SUN" && last == 0:
		v.misleading = f.errorf("%q means only Sunday: write SUN, or 0-6 for the whole week", part)
	case star && cycle%step != 0 && (f == minuteField || f == hourField):
		v.uneven = f.errorf("%q starts again at 0, so its last gap is %d, not %d: for even gaps write %q",
			part, cycle%step, step, f.every(step))
	}
	return nil
}

// firstReleaseWeekdays are the spellings that the first release reads, unless
// they are wrong in every release.
var firstReleaseWeekdays = regexp.MustCompile(`^(7|(0*[0-6]|[A-Z]+)(-0*[0-6]|-[A-Z]+)?(/\d{1,2})?|([1-6]|MON|TUE|WED|THU|FRI|SAT)-7(/\d{1,2})?)$`)

// bounds reads the ends of a range. With a step, a lone value is its start.
func (f *field) bounds(from, to string, stepped bool) (first, last int, err error) {
	if first, err = f.value(from); err != nil {
		return 0, 0, err
	}
	if to == "" {
		if first = f.wrap(first); stepped {
			return first, f.max, nil
		}
		return first, first, nil
	}
	if last, err = f.value(to); err != nil {
		return 0, 0, err
	}
	if f == weekdayField && to == "SUN" && first > 0 {
		last = sunday
	}
	if last != sunday {
		first = f.wrap(first)
	}
	if first > last {
		return 0, 0, fmt.Errorf("the range %s-%s runs backwards: to go past the end, write %s,%s", from, to, span(first, f.max), span(f.min, last))
	}
	return first, last, nil
}

func span(first, last int) string {
	if first == last {
		return strconv.Itoa(first)
	}
	return fmt.Sprintf("%d-%d", first, last)
}

func (f *field) wrap(n int) int {
	if f == weekdayField {
		return n % sunday
	}
	return n
}

func (f *field) value(text string) (int, error) {
	if i := slices.Index(f.names, text); i >= 0 {
		return f.min + i, nil
	}
	most := f.max
	if f == weekdayField {
		most = sunday
	}
	if n, err := strconv.Atoi(text); err == nil && n >= f.min && n <= most {
		return n, nil
	}
	allowed := fmt.Sprintf("%d to %d", f.min, most)
	if f.names != nil {
		allowed += fmt.Sprintf(", or %s to %s", f.names[0], f.names[len(f.names)-1])
	}
	return 0, fmt.Errorf("%q is not a value: use %s", text, allowed)
}

func (f *field) insteadOf(first, step int) string {
	if f.unit == 0 || step > 100_000 {
		return fmt.Sprintf("write %d, or list the values", first)
	}
	return fmt.Sprintf("write %d, or use the Spec %q", first, f.every(step))
}

func (f *field) every(step int) string {
	if f == minuteField {
		return fmt.Sprintf("@every %dm", step)
	}
	return fmt.Sprintf("@every %dh", step*int(f.unit/time.Hour))
}
