package choose

import (
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/millrace-go/millrace/internal/match"
)

const day = 24 * time.Hour

// span is the time that a text names: all of a day, a minute or a second.
type span struct {
	first  time.Time
	length time.Duration // 0 for an instant
}

func (s span) last() time.Time { return s.first.Add(max(s.length-1, 0)) }

var (
	errNoTime  = errors.New("is not a time: use an age such as 30min, 1w, 2h or 3d, or a time such as today, yesterday, 03:00, 2026-01-31 or '2026-01-31 03:00 +01:00'. Without a zone it is UTC")
	errNumber  = errors.New("is ambiguous: add a unit, as in 30min, 2h or 3d, or give a time such as 03:00, or a Unix time in seconds or milliseconds")
	errMonths  = errors.New("has no fixed length: give days, as in 30d, or a date")
	errCapital = errors.New("could be minutes or months: give 30min, or days as in 30d")
	errOrder   = errors.New("could have its day or its month first: give YYYY-MM-DD")
	errZone    = errors.New("has a zone whose offset is not certain: give it as in +01:00, or use UTC")
	errNoSuch  = errors.New("is not on the calendar or the clock")
)

var (
	number      = regexp.MustCompile(`^@?(\d+)(?:\.(\d{1,9}))?$`)
	capitalM    = regexp.MustCompile(`\d ?M(?:$|[^A-Za-z])`)
	agePart     = regexp.MustCompile(`^(\d+\.?\d*|\.\d+|an? ) ?([a-zµμ]+)(?:,? (?:and )?)?`)
	bareUnit    = regexp.MustCompile(`^(last|past) ([a-z]+)$`)
	weekday     = regexp.MustCompile(`\b(?:mon|tue|wed|thu|fri|sat|sun)`)
	notAZone    = regexp.MustCompile(`\b(?:night|last|past|next|at|about|start|sat)(?: \d{4})?$`) // words that end in t, as zones do
	calendarAge = regexp.MustCompile(`^(?:mos?|mons?|months?|y|yrs?|years?)$`)
)

var units = func() map[string]time.Duration {
	units := map[string]time.Duration{}
	for unit, names := range map[time.Duration]string{
		time.Nanosecond: "ns", time.Microsecond: "us µs μs", time.Millisecond: "ms",
		time.Second: "s sec secs second seconds", time.Minute: "m min mins minute minutes", time.Hour: "h hr hrs hour hours",
		day: "d day days", 7 * day: "w wk wks week weeks",
	} {
		for name := range strings.FieldsSeq(names) {
			units[name] = unit
		}
	}
	return units
}()

// parseWhen reads an age, a Unix time, or a date and a time of day. Its errors
// complete a sentence that starts with the text.
func parseWhen(typed string, now time.Time) (span, error) {
	text := tidyWhen(typed)
	switch digits := number.FindStringSubmatch(text); {
	case text == "now" || text == "0":
		return span{first: now}, nil
	case capitalM.MatchString(typed):
		return span{}, errCapital
	case digits != nil && len(text) != len("20060102"):
		return parseUnix(digits[1], digits[2], now)
	}
	if age, err := parseAge(text); !errors.Is(err, errNoTime) {
		return span{first: now.Add(-age)}, err
	}
	when, err := parseCalendar(text, now)
	if errors.Is(err, errZone) && notAZone.MatchString(text) {
		err = errNoTime
	}
	return when, err
}

func tidyWhen(typed string) string {
	return strings.ToLower(strings.Join(strings.Fields(match.Bare(typed)), " "))
}

// parseUntil lets a time of day or a weekday be one that is still to come today or this
// week, if the latest that has begun is before since.
func parseUntil(typed string, since, now time.Time) (span, error) {
	when, err := parseWhen(typed, now)
	if err != nil || !since.After(when.last()) {
		return when, err
	}
	text, here, days := tidyWhen(typed), now.In(when.first.Location()), 1
	if weekday.MatchString(text) {
		days += (7 - int(here.Weekday())) % 7
	}
	end := time.Date(here.Year(), here.Month(), here.Day()+days, 0, 0, 0, -1, here.Location())
	if coming, err := parseCalendar(text, end); err == nil && !since.After(coming.last()) {
		return coming, nil
	}
	return when, nil
}

func parseAge(text string) (time.Duration, error) {
	text = bareUnit.ReplaceAllString(text, "1 $2")
	for _, prefix := range []string{"last ", "past ", "now-", "-", "+"} {
		text = strings.TrimPrefix(text, prefix)
	}
	text = strings.TrimSuffix(text, " ago")
	for age := 0.0; ; {
		part := agePart.FindStringSubmatch(text)
		switch {
		case part != nil && calendarAge.MatchString(part[2]):
			return 0, errMonths
		case part == nil || units[part[2]] == 0:
			return 0, errNoTime
		}
		n, err := strconv.ParseFloat(part[1], 64)
		if err != nil && part[1][0] == 'a' {
			n = 1
		}
		if age += n * float64(units[part[2]]); age > float64(100_000*day) {
			return 0, errNoSuch
		}
		if text = text[len(part[0]):]; text == "" {
			return time.Duration(age), nil
		}
	}
}

// parseUnix knows the unit by the number of digits, which holds from 2001 on.
func parseUnix(whole, fraction string, now time.Time) (span, error) {
	if len(whole) != 10 && (fraction != "" || len(whole) != 13 && len(whole) != 16 && len(whole) != 19) {
		return span{}, errNumber
	}
	nanos, length := parseFraction(whole[10:] + fraction)
	first := time.Unix(int64(atoi(whole[:5]))*100_000+int64(atoi(whole[5:10])), int64(nanos))
	if first.After(now.Add(day)) { // such as 2026013103, which was meant as a date
		return span{}, errNumber
	}
	return span{first, length}, nil
}

// parseFraction reads up to nine digits of a second, and says what the last is worth.
func parseFraction(digits string) (nanos int, length time.Duration) {
	length = time.Second
	for range digits {
		length /= 10
	}
	return atoi(digits) * int(length), length
}

// atoi is for digits that a pattern has matched. Without any it is 0.
func atoi(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}
