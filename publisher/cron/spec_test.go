package cron

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
)

var must = testrig.Must

func at(t testing.TB, text string) time.Time {
	t.Helper()
	parsed, err := time.Parse(time.RFC3339, text)
	must(t, err)
	return parsed
}

func TestSpecsTickWhenStated(t *testing.T) {
	const monday = "2030-01-07T12:00:00Z"
	for _, c := range []struct{ name, spec, location, after, want string }{
		{"names in any case", "0 9 * jAn Tue-WED", "", monday, "01-08 09:00Z, 01-09 09:00Z, 01-15 09:00Z"},
		{"7 is Sunday", "0 9 * * 7", "", monday, "01-13 09:00Z, 01-20 09:00Z"},
		{"a range may end on Sunday", "0 9 * * SAT-SUN", "", monday, "01-12 09:00Z, 01-13 09:00Z, 01-19 09:00Z"},
		{"a step may reach Sunday", "0 9 * * 1-7/3", "", monday, "01-10 09:00Z, 01-13 09:00Z, 01-14 09:00Z"},
		{"a step may pass Sunday", "0 9 * * 2-7/3", "", monday, "01-08 09:00Z, 01-11 09:00Z, 01-15 09:00Z"},
		{"0-7 is every day", "0 9 * * 0-7", "", "2030-01-11T12:00:00Z", "01-12 09:00Z, 01-13 09:00Z, 01-14 09:00Z"},
		{"a step of a whole cycle", "*/60 */24 * */12 */7", "", monday, "01-13 00:00Z, 01-20 00:00Z"},
		{"an uneven step starts again", "*/45 * * * *", "", monday, "01-07 12:45Z, 01-07 13:00Z"},
		{"the last day in a zone", "0 0 L * *", "Asia/Tokyo", monday, "01-31 00:00+09:00, 02-28 00:00+09:00"},
		{"a fifth Friday in February", "0 0 * FEB FRI#5", "", monday, "02-29 00:00Z, 02-29 00:00Z"},
		{"either day field matches", "0 0 9 * FRI", "", monday, "01-09 00:00Z, 01-11 00:00Z"},
		{"a descriptor", " @Daily ", "Asia/Kolkata", monday, "01-08 00:00+05:30"},
		{"a zone in the spec", "CRON_TZ=Asia/Tokyo\t0 9 * * *", "", monday, "01-08 09:00+09:00"},
		{"an interval counts from the epoch", "@every 7m", "", "1970-01-01T00:08:30Z", "01-01 00:14Z, 01-01 00:21Z"},
		{"short months are passed over", "0 0 31 * *", "", monday, "01-31 00:00Z, 03-31 00:00Z"},
		{"leap days eight years apart", "0 0 29 2 *", "", "2096-03-01T00:00:00Z", "02-29 00:00Z"},
		{"the end of a distant leap year", "0 12 * * *", "Europe/Berlin", "2040-12-30T12:00:00Z", "12-31 12:00+01:00, 01-01 12:00+01:00"},

		{"a skipped time comes at the change", "30 2 * * *", "Europe/Berlin", "2025-03-29T12:00:00Z", "03-30 03:00+02:00, 03-31 02:30+02:00"},
		{"a repeated time comes once", "30 2 * * *", "Europe/Berlin", "2025-10-25T12:00:00Z", "10-26 02:30+02:00, 10-27 02:30+01:00"},
		{"even seen from the repeat", "30 2 * * *", "Europe/Berlin", "2025-10-26T01:10:00Z", "10-27 02:30+01:00"},
		{"skipped times merge", "0,30 2,3 * * *", "Europe/Berlin", "2025-03-29T12:00:00Z", "03-30 03:00+02:00, 03-30 03:30+02:00"},
		{"a skipped midnight", "@daily", "America/Sao_Paulo", "2018-11-03T12:00:00Z", "11-04 01:00-02:00, 11-05 00:00-02:00"},
		{"hourly through a skip", "30 * * * *", "Europe/Berlin", "2025-03-30T00:00:00Z", "03-30 01:30+01:00, 03-30 03:30+02:00"},
		{"hourly through a repeat", "30 * * * *", "Europe/Berlin", "2025-10-26T00:00:00Z", "10-26 02:30+02:00, 10-26 02:30+01:00"},
	} {
		t.Run(c.name, func(t *testing.T) {
			var got []string
			tick := at(t, c.after)
			for range strings.SplitSeq(c.want, ",") {
				var err error
				tick, err = Schedule{Spec: c.spec, Location: c.location}.Next(tick)
				must(t, err)
				got = append(got, tick.Format("01-02 15:04Z07:00"))
			}
			if strings.Join(got, ", ") != c.want {
				t.Errorf("got %v, want %s", got, c.want)
			}
		})
	}
}

// The model watches a zone's clock for a year, a quarter of an hour at a time.
func TestTicksMatchAWatchedClock(t *testing.T) {
	const step = 15 * time.Minute
	zones := []string{"America/New_York", "Australia/Lord_Howe", "America/Havana", "Pacific/Apia", "Antarctica/Troll", "Africa/Casablanca"}
	for _, zone := range zones {
		for _, c := range []struct {
			spec    string
			hourly  bool
			matches func(hour, minute int) bool
		}{
			{"0 0 * * *", false, func(h, m int) bool { return h == 0 && m == 0 }},
			{"15,45 1,2 * * *", false, func(h, m int) bool { return (h == 1 || h == 2) && m%30 == 15 }},
			{"15 * * * *", true, func(_, m int) bool { return m == 15 }},
		} {
			table, err := parseSpec(c.spec, zone)
			must(t, err)
			clock, start := table.(calendar), at(t, "2011-02-01T00:00:00Z")
			reached, want := clock.wall(start), table.next(start)
			for now := start.Add(step); now.Before(start.AddDate(1, 0, 0)); now = now.Add(step) {
				wall, due := clock.wall(now), false
				for ; reached.Before(wall); reached = reached.Add(step) {
					due = due || c.matches(reached.Add(step).Hour(), reached.Add(step).Minute())
				}
				if c.hourly {
					due = c.matches(wall.Hour(), wall.Minute())
				}
				if due != now.Equal(want) {
					t.Fatalf("%q in %s at %v: due is %v, but the next tick is %v", c.spec, zone, now, due, want)
				}
				if due {
					want = table.next(now)
				}
			}
		}
	}
}

func TestAWrongConfigNamesTheField(t *testing.T) {
	spec := func(spec string) func(*Config) { return func(c *Config) { c.Schedules[0].Spec = spec } }
	for _, c := range []struct {
		want   string
		change func(*Config)
	}{
		{"minute field", spec("60 * * * *")},
		{"minute field", spec(", * * * *")},
		{"minute field", spec("*-5 * * * *")},
		{"hour field", spec("0 */0 * * *")},
		{"day of month field", spec("0 0 0 * *")},
		{"day of month field: month FEB never has a day 30", spec("0 0 30 FEB *")},
		{": month field", spec("0 0 1 13 *")},
		{"day of week field", spec("0 0 * * MONDAY")},
		{"day of week field", spec("0 0 * * 8")},
		{"want 5 fields", spec("0 0 0 * * *")},
		{"want 5 fields", spec("")},
		{"want 5 fields", spec("TZ=UTC")},
		{"at start-up", spec("@reboot")},
		{"use @hourly", spec("@fortnightly")},
		{`minute field: "*/90" means only 0, as the step is longer than the range 0-59: write 0, or use the Spec "@every 90m"`, spec("*/90 * * * *")},
		{`"@every 36h"`, spec("0 */36 * * *")},
		{`minute field: "10-20/30" means only 10`, spec("10-20/30 * * * *")},
		{`minute field: "30/45" means only 30`, spec("0,30/45 * * * *")},
		{`day of month field: "*/31" means only 1`, spec("0 0 */31 * *")},
		{`: month field: "*/18" means only 1`, spec("0 0 1 */18 *")},
		{`"@every 336h"`, spec("0 0 * * */14")},
		{`day of week field: "MON/14"`, spec("0 0 * * MON/14")},
		{"only Sunday", spec("0 0 * * SUN-SUN")},
		{"write 22-23,0-2", spec("0 22-2 * * *")},
		{"write 5-6,0-1", spec("0 0 * * FRI-MON")},
		{"has a step of", spec("*/99999999999999999999 * * * *")},
		{"use 0 to 59", spec("99999999999999999999 * * * *")},
		{"minute field: the H of Jenkins", spec("H/15 * * * *")},
		{"hour field: the H of Jenkins", spec("0 H(0-7) * * *")},
		{"hour field: only the day fields take L, W and #", spec("0 L * * *")},
		{"15W for the weekday", spec("0 0 W * *")},
		{"15W for the weekday", spec("0 0 1-L * *")},
		{"use 1 to 31", spec("0 0 32W * *")},
		{"use L-1 to L-30", spec("0 0 L-31 * *")},
		{"never has a day L-30", spec("0 0 L-30 FEB *")},
		{"write SAT for Saturday", spec("0 0 * * L")},
		{"write SAT#3, or FRI#3 if the spec is from Quartz", spec("0 0 ? * 6#3")},
		{"write FRIL, or THUL", spec("0 0 ? * 5L")},
		{"use #1 to #5", spec("0 0 ? * FRI#6")},
		{`write "15 10 ? * MON-FRI"`, spec("0 15 10 ? * MON-FRI")},
		{"name the days of the week", spec("0 15 10 ? * 2-6 2030")},
		{`"@every 10s"`, spec("*/10 * * * * *")},
		{"set Formerly", func(c *Config) { c.Schedules[0].Formerly = "job" }},
		{"also claimed", func(c *Config) { c.Schedules = append(c.Schedules, renamed("job", "new", "1s")) }},
		{"Config.RetireAfter", func(c *Config) { c.RetireAfter = 60 }},
		{"Config.Service", func(c *Config) { c.Service = "\xff" }},
		{"whole seconds", spec("@every 1500ms")},
		{"whole seconds", spec("@every -1s")},
		{"time zone", spec("CRON_TZ=Mars/Olympus @daily")},
		{"one place", func(c *Config) { c.Schedules[0].Spec, c.Schedules[0].Location = "TZ=UTC @daily", "Asia/Tokyo" }},
		{"bad Location", func(c *Config) { c.Schedules[0].Location = "Local" }},
		{"a Name", func(c *Config) { c.Schedules[0].Name = "" }},
		{"UTF-8 for Name", func(c *Config) { c.Schedules[0].Name = "\xff" }},
		{"either Queue or Exchange", func(c *Config) { c.Schedules[0].Exchange = "shop" }},
		{"a Key needs", func(c *Config) { c.Schedules[0].Key = "key" }},
		{"holds the state", func(c *Config) { c.Schedules[0].Queue = c.Queue }},
		{"Type", func(c *Config) { c.Schedules[0].Type = strings.Repeat("x", 256) }},
		{"bad Metadata", func(c *Config) { c.Schedules[0].Metadata = map[string]string{"CC": "x"} }},
		{"unknown Missed", func(c *Config) { c.Schedules[0].Missed = "some" }},
		{"only RunAll", func(c *Config) { c.Schedules[0].MaxMissed = 3 }},
		{"bad MaxMissed", func(c *Config) { c.Schedules[0].MaxMissed = 1001 }},
		{"smaller bodies", func(c *Config) { c.Schedules[0].Body = make([]byte, maxBytes) }},
		{"Schedules[1]: the Name", func(c *Config) { c.Schedules = slices.Repeat(c.Schedules, 2) }},
		{"Config.Queue", func(c *Config) { c.Queue = "" }},
		{"Config.Queue", func(c *Config) { c.Queue = "amq.cron" }},
		{"Config.Grace", func(c *Config) { c.Grace = 60 }},
		{"URLs", func(c *Config) { c.Connection.URLs = nil }},
	} {
		config := Config{
			Connection: millrace.Connection{URLs: []string{"amqp://localhost"}}, Queue: "cron",
			Schedules: []Schedule{{Name: "job", Spec: "@daily", Queue: "jobs"}},
		}
		c.change(&config)
		if _, err := New(config); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want it to say %q", err, c.want)
		}
	}
}

func FuzzSpec(f *testing.F) {
	for _, spec := range []string{"*/5 1-3 ? jan,JUL 5-7/2", "@every 90s", "CRON_TZ=Europe/Berlin 30 2 * * *", "TZ=Pacific/Apia @daily", "0 0 29 2 *", "0 0 L-2,15W * FRI#3,0-7/2"} {
		f.Add(spec, uint32(1761440400))
	}
	f.Fuzz(func(t *testing.T, spec string, second uint32) {
		table, err := parseSpec(spec, "")
		if err != nil {
			if strings.Contains(err.Error(), "strconv.") && !strings.Contains(spec, "strconv.") {
				t.Fatal(err)
			}
			return
		}
		after := time.Unix(int64(second), 0)
		tick := table.next(after)
		if !tick.After(after) || tick.Nanosecond() != 0 {
			t.Fatalf("the tick after %v is %v", after, tick)
		}
		// A leader that takes over at any moment finds the same tick.
		for _, from := range []time.Time{after.Add(tick.Sub(after) / 2), tick.Add(-time.Nanosecond)} {
			if again := table.next(from); !again.Equal(tick) {
				t.Fatalf("the tick after %v is %v, but after %v it is %v", after, tick, from, again)
			}
		}
	})
}
