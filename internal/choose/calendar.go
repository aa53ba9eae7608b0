package choose

import (
	"regexp"
	"strings"
	"time"
)

var (
	compactTime = regexp.MustCompile(`^(\d{4})(\d\d)(\d\d)[t ](\d\d)(\d\d)(\d\d)`)
	separator   = regexp.MustCompile(`^(\d{4}[-/.]\d\d?[-/.]\d\d?)[t_]`)
	timeOfDay   = regexp.MustCompile(`(?:^| )(?:at )?(\d\d?)(?::(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?(?: ?([ap]m))?| ?([ap]m))`)

	// Go prints a name behind the offset, which adds nothing to it.
	offset    = regexp.MustCompile(`(?:^| )(?:utc|gmt)? ?([+-])(\d\d?)(?::?(\d\d))?(?: [a-z]{3,5})?(?: |$)`)
	universal = regexp.MustCompile(`(?:^| )(?:z|utc|gmt)(?: |$)`)
	zoneName  = regexp.MustCompile(`(?:^| )(?:[a-z]{1,4}t|msk|local|[a-z]+/[a-z_/]+)(?: \d{4})?$`)
	yearLast  = regexp.MustCompile(`^\d\d?[-/.]\d\d?(?:[-/.]\d{0,4})?$`)
	yearFirst = regexp.MustCompile(`^\d{4}[-/.]\d\d?[-/.]\d\d?$`)
)

// clock is a time of day, and how much of the day it names.
type clock struct{ since, length time.Duration }

// parseCalendar reads a date, a time of day and a zone, of which one of the first two
// is needed. What is left open means the latest such time.
func parseCalendar(text string, now time.Time) (span, error) {
	text = compactTime.ReplaceAllString(text, "$1-$2-$3 $4:$5:$6")
	text = separator.ReplaceAllString(text, "$1 ")
	at, text, err := cutClock(text)
	if err != nil {
		return span{}, err
	}
	zone, text, err := cutZone(text)
	if err != nil {
		return span{}, err
	}
	date := strings.Join(strings.Fields(strings.ReplaceAll(text, ",", " ")), " ")
	if date == "" && at.length == day {
		return span{}, errNoTime
	}
	year, month, today := now.In(zone).Date()
	if midnight, ok := fullDate(date, zone); ok && midnight.Year() > 1 {
		return span{midnight.Add(at.since), at.length}, nil
	}
	for back := range 367 {
		midnight := time.Date(year, month, today-back, 0, 0, 0, 0, zone)
		first := midnight.Add(at.since)
		if date == "today" || date == "yesterday" && back == 1 || names(date, midnight) && !first.After(now) {
			return span{first, at.length}, nil
		}
	}
	switch {
	case yearLast.MatchString(date):
		return span{}, errOrder
	case yearFirst.MatchString(date):
		return span{}, errNoSuch
	case number.MatchString(date):
		return span{}, errNumber
	case zoneName.MatchString(date) && (at.length != day || strings.Contains(date, " ")):
		return span{}, errZone
	}
	return span{}, errNoTime
}

func cutClock(text string) (_ clock, rest string, _ error) {
	found := timeOfDay.FindStringSubmatch(text)
	if found == nil {
		return clock{length: day}, text, nil
	}
	hour, minute, second, half := atoi(found[1]), atoi(found[2]), atoi(found[3]), found[5]+found[6]
	if hour > 23 || minute > 59 || second > 59 || half != "" && (hour < 1 || hour > 12) {
		return clock{}, "", errNoSuch
	}
	if half != "" {
		hour %= 12
	}
	if half == "pm" {
		hour += 12
	}
	nanos, length := parseFraction(found[4])
	if found[3] == "" {
		length = time.Minute
	}
	since := time.Duration((hour*60+minute)*60+second)*time.Second + time.Duration(nanos)
	return clock{since, length}, strings.Replace(text, found[0], " ", 1), nil
}

func cutZone(text string) (_ *time.Location, rest string, _ error) {
	found := offset.FindStringSubmatch(text)
	if found == nil {
		return time.UTC, universal.ReplaceAllString(text, " "), nil
	}
	hours, minutes := atoi(found[2]), atoi(found[3])
	if hours > 14 || minutes > 59 {
		return nil, "", errNoSuch
	}
	seconds := (hours*60 + minutes) * 60
	if found[1] == "-" {
		seconds = -seconds
	}
	return time.FixedZone("", seconds), strings.Replace(text, found[0], " ", 1), nil
}

var dayLayouts = []string{"2 Jan", "Jan 2", "2 January", "January 2", "02 Jan", "Jan 02"}

func fullDate(date string, zone *time.Location) (time.Time, bool) {
	layouts := []string{"2006-1-2", "2006/1/2", "2006.1.2", "20060102"}
	for _, layout := range dayLayouts {
		layouts = append(layouts, layout+" 2006", "Mon "+layout+" 2006")
	}
	for _, layout := range layouts {
		if midnight, err := time.ParseInLocation(layout, date, zone); err == nil {
			return midnight, true
		}
	}
	return time.Time{}, false
}

// names reports whether a date without a year could mean that day.
func names(date string, midnight time.Time) bool {
	for _, layout := range append([]string{"", "Mon", "Monday"}, dayLayouts...) {
		if strings.EqualFold(date, midnight.Format(layout)) {
			return true
		}
	}
	return false
}
