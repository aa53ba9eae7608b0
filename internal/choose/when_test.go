package choose_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/millrace-go/millrace/internal/choose"
)

func TestTimesAreTakenAsPeopleTypeThem(t *testing.T) {
	const end = ".999999999"
	for want, spellings := range map[[2]string][]string{
		{"03-04 10:30:00", "03-04 10:30:00"}:              {"now", "0", "0s"},
		{"03-04 10:00:00", "03-04 10:00:00"}:              {"30m", "30min", "30 MIN", "30 minutes ago", ".5h", "-30m", "1800s", "now-30m", "last 30 mins"},
		{"03-04 09:00:00", "03-04 09:00:00"}:              {"1h30m", "1h 30m", "1.5H", "1 hour and 30 minutes", "1 hour, 30 min ago"},
		{"03-04 09:30:00", "03-04 09:30:00"}:              {"an hour ago", "last hour", ` "1h ago" `},
		{"02-25 10:30:00", "02-25 10:30:00"}:              {"1w", "7d", "a week ago", "6d24h"},
		{"03-04 00:00:00", "03-04 23:59:59" + end}:        {"today", "Today UTC", "2026-03-04", "2026/3/4", "20260304", "wednesday", "4 Mar 2026", "March 4, 2026", "Mar 4"},
		{"03-03 00:00:00", "03-03 23:59:59" + end}:        {"yesterday", "YESTERDAY", "tue"},
		{"02-26 00:00:00", "02-26 23:59:59" + end}:        {"Thursday"},
		{"03-03 05:00:00", "03-04 04:59:59" + end}:        {"2026-03-03 -0500", "yesterday -05:00"},
		{"03-04 03:00:00", "03-04 03:00:59" + end}:        {"03:00", "3:00", "3am", "today 03:00", "03:00Z", "03:00 UTC", "04:00 +0100", "04:00+01", "08:30 GMT+5:30", "2026-03-04T04:00+01:00", "Mar 4 03:00"},
		{"03-03 22:00:00", "03-03 22:00:59" + end}:        {"22:00", "10 PM", "yesterday 22:00", "22:00 yesterday", "yesterday at 10:00pm", "tuesday 22:00", "today 01:00 +03"},
		{"03-04 00:15:00", "03-04 00:15:59" + end}:        {"12:15am"},
		{"03-04 03:00:05.25", "03-04 03:00:05.25"}:        {"2026-03-04T03:00:05.250000000Z"},
		{"03-04 03:00:05.25", "03-04 03:00:05.250999999"}: {"2026-03-04 03:00:05,250", "1772593205250", "1772593205.250"},
		{"03-04 03:00:05", "03-04 03:00:05" + end}: {
			"2026-03-04T03:00:05Z", "2026-03-04 03:00:05", "2026-03-04 03:00:05 UTC", "2026-03-04t04:00:05+0100", "2026-03-04 04:00:05 +0100 CET",
			"2026-03-03 22:00:05-05", "1772593205", "@1772593205", "20260304T030005Z", "Wed, 04 Mar 2026 03:00:05 GMT", "Wed Mar  4 03:00:05 UTC 2026",
		},
	} {
		for _, text := range spellings {
			c, err := choose.New(queue(t, ""), choose.Terms{Since: text, Until: text}, now)
			const layout = "2006-01-02 15:04:05.999999999"
			if err != nil {
				t.Errorf("%q: %v", text, err)
			} else if got := [2]string{c.Since.Format(layout), c.Until.Format(layout)}; got != [2]string{"2026-" + want[0], "2026-" + want[1]} {
				t.Errorf("%q: %q, want %q", text, got, want)
			}
		}
	}
}

func TestADoubtfulTimeIsRefused(t *testing.T) {
	for want, spellings := range map[string][]string{
		"day or its month first": {"01/02/2026", "1.2.2026", "01-02-26 03:00", "1/2"},
		"add a unit":             {"30", "2026", "0300", "03:001", "2026013103", "202601310300", "12345678"},
		"minutes or months":      {"1M", "1h 30M"},
		"no fixed length":        {"2 months", "1y", "1mo"},
		"zone":                   {"03:00 CST", "2026-03-01 03:00 IST", "03:00 Europe/Berlin", "Wed Mar 4 03:00:05 CET 2026"},
		"calendar or the clock":  {"2026-02-30", "25:00", "13pm", "03:60", "03:00 +2500", "999999999d", "0001-01-01"},
		"in the future":          {"2026-03-05", "today 11:00", "2027-01-01T00:00:00Z"},
		"is not a time":          {"soon", "1h30", "2h 03:00", "03:00 04:00", "utc", "+0100", `""`, "2026-03", "tomorrow"},
	} {
		for _, text := range spellings {
			var refusal *choose.Error
			if err := (choose.Terms{Since: text}).Check(now); !errors.As(err, &refusal) || refusal.Term != "since" || !strings.Contains(refusal.Problem, want) {
				t.Errorf("%q: %v, want %q", text, err, want)
			}
		}
	}
	if err := (choose.Terms{Since: "1h", Until: "2h"}).Check(now); err == nil || !strings.Contains(err.Error(), "swap them") {
		t.Errorf("got %v", err)
	}
}

func TestTodayIsInUTCWhateverTheMachinesZone(t *testing.T) {
	c, err := choose.New(queue(t, ""), choose.Terms{Since: "today"}, now.In(time.FixedZone("", 14*3600)))
	if err != nil || c.Times() != "Failures since 2026-03-04 00:00:00 UTC." {
		t.Fatal(c.Times(), err)
	}
}

func TestAWordIsNotTakenForAZone(t *testing.T) {
	for _, text := range []string{"last night", "11pm last night", "yesterday night"} {
		if err := (choose.Terms{Since: text}).Check(now); err == nil || !strings.Contains(err.Error(), "is not a time") {
			t.Errorf("%q: %v", text, err)
		}
	}
}
