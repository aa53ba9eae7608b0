package wire

import (
	"regexp"
	"strconv"
	"strings"
	"time"
)

// yearFirst is a date with the year first, perhaps a time, and perhaps a zone. NServiceBus puts a colon before
// the fraction, Go adds the zone's name and its monotonic clock, and Java the zone's region.
var yearFirst = regexp.MustCompile(`(?i)^(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[T_ ]+(\d\d?):(\d\d)(?::(\d\d)(?:[.,:](\d+))?)?)?` +
	` *(?:Z|UTC|GMT)?(?:([+-]\d\d):?(\d\d)?(?: [A-Z+\d-]+)?)?(?:\[[^]]+])?(?: m=\S+)?$`)

var otherLayouts = []string{
	"20060102T150405Z0700", "20060102T150405", "Mon, 2 Jan 2006 15:04:05 -0700", "Mon, 2 Jan 2006 15:04:05 GMT", "Mon, 2 Jan 2006 15:04:05 UTC",
	"Mon Jan _2 15:04:05 UTC 2006", "Mon Jan _2 15:04:05 GMT 2006", time.RubyDate, time.ANSIC,
}

// ParseTime reads a time that anyone may have written in a header. One without a zone is in UTC.
// What is unreadable or ambiguous, as 01/02/2030 and 03:00 CST are, gives the zero time.
func ParseTime(text string) time.Time {
	if text == "" {
		return time.Time{}
	}
	if t, err := time.Parse(time.RFC3339, text); err == nil {
		return t
	}
	text = strings.Trim(text, " \t\r\n\"")
	if m := yearFirst.FindStringSubmatch(text); m != nil {
		two := func(digits string) string { return "00"[len(digits):] + digits }
		zone := "Z"
		if m[8] != "" {
			zone = m[8] + ":" + two(m[9])
		}
		t, _ := time.Parse(time.RFC3339, m[1]+"-"+two(m[2])+"-"+two(m[3])+"T"+two(m[4])+":"+two(m[5])+":"+two(m[6])+"."+m[7]+"0"+zone)
		return t
	}
	for _, layout := range otherLayouts {
		if t, err := time.Parse(layout, text); err == nil {
			return t
		}
	}
	return unixTime(text)
}

// unixTime knows the unit by the number of digits, which holds from 2001 to 2286.
func unixTime(text string) time.Time {
	whole, fraction, _ := strings.Cut(text, ".")
	digits := whole + fraction
	if len(whole) < 10 || len(whole) > 19 || len(whole)%3 != 1 || strings.Trim(digits, "0123456789") != "" {
		return time.Time{}
	}
	seconds, _ := strconv.ParseInt(digits[:10], 10, 64) // these are digits
	nanos, _ := strconv.ParseInt((digits[10:] + "000000000")[:9], 10, 64)
	return time.Unix(seconds, nanos).UTC()
}
