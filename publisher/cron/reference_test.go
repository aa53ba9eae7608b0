package cron

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	robfig "github.com/robfig/cron/v3"
)

func randomField(r *rand.Rand, f *field) string {
	value := func() string {
		n := r.IntN(f.max - f.min + 1)
		if f.names != nil && r.IntN(3) == 0 {
			return f.names[n]
		}
		return strconv.Itoa(f.min + n)
	}
	parts := make([]string, 1+r.IntN(4)/3)
	for i := range parts {
		parts[i] = []string{"*", "*", "?", value(), value(), value() + "-" + value()}[r.IntN(6)]
		if r.IntN(3) == 0 {
			parts[i] += fmt.Sprint("/", r.IntN(f.max+5))
		}
	}
	return strings.Join(parts, ",")
}

func randomTime(r *rand.Rand) time.Time { return time.Unix(r.Int64N(4e9), 0).UTC() }

// The first release parsed with robfig/cron, so this also shows that what it
// stored keeps its times.
func TestSpecsAgreeWithAnotherParser(t *testing.T) {
	r, compared := rand.New(rand.NewPCG(1, 2)), 0
	for range 5000 {
		var words []string
		for _, f := range []*field{minuteField, hourField, dayField, monthField, weekdayField} {
			words = append(words, randomField(r, f))
		}
		spec, after := strings.Join(words, " "), randomTime(r)
		table, err := parseSpec(spec, "")
		reference, refused := robfig.ParseStandard("TZ=UTC " + spec)
		switch {
		case err != nil && strings.Contains(err.Error(), "strconv"):
			t.Fatal(err)
		case refused != nil && err == nil && !strings.Contains(words[4], "-SUN"):
			t.Fatalf("%q is accepted, and the reference says: %v", spec, refused)
		case refused != nil || reference.Next(after).IsZero():
		case err != nil:
			t.Fatal(err)
		default:
			compared++
			for range 3 {
				want := reference.Next(after)
				if got := table.next(after); !got.Equal(want) && !want.IsZero() {
					t.Fatalf("%q after %v: got %v, want %v", spec, after, got, want)
				}
				after = table.next(after)
			}
		}
	}
	if compared < 1200 {
		t.Errorf("only %d specs were compared", compared)
	}
}

func TestEveryRangeOfWeekdaysMeansItsNumbers(t *testing.T) {
	sunday := at(t, "2030-01-06T00:00:00Z")
	for first := range 8 {
		for last := first; last < 8; last++ {
			for step := 1; step <= max(1, last-first); step++ {
				s := Schedule{Spec: fmt.Sprintf("0 0 * * %d-%d/%d", first, last, step)}
				table, err := s.parseNew()
				must(t, err)
				var want, got [7]bool
				for n := first; n <= last; n += step {
					want[n%7] = true
				}
				for _, tick := range lastTicks(table, sunday, sunday.AddDate(0, 0, 7), 7) {
					got[tick.Weekday()] = true
				}
				if got != want {
					t.Errorf("%q ticks on %v, want %v", s.Spec, got, want)
				}
			}
		}
	}
}

// The reference lists a month's days, and picks from the list.
func TestDayRulesAgreeWithACalendar(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	for range 500 {
		month := time.Date(1971+r.IntN(200), time.Month(1+r.IntN(12)), 1, 0, 0, 0, 0, time.UTC)
		var days, working []int
		var byWeekday [7][]int
		for day := month; day.Month() == month.Month(); day = day.AddDate(0, 0, 1) {
			days, byWeekday[day.Weekday()] = append(days, day.Day()), append(byWeekday[day.Weekday()], day.Day())
			if day.Weekday()%6 != 0 {
				working = append(working, day.Day())
			}
		}
		pick := func(list []int, i int) []int { return list[min(max(i, 0), len(list)):min(max(i+1, 0), len(list))] }
		n, weekday, nth := 1+r.IntN(30), r.IntN(7), 1+r.IntN(5)
		nearest := slices.MinFunc(working, func(a, b int) int { return (a-n)*(a-n) - (b-n)*(b-n) })
		name, those := weekdayField.names[weekday], byWeekday[weekday]
		for fields, want := range map[string][]int{
			"L * ?":                             pick(days, len(days)-1),
			"1,l * *":                           {1, len(days)},
			fmt.Sprintf("L-%d * *", n):          pick(days, len(days)-1-n),
			"LW * *":                            pick(working, len(working)-1),
			fmt.Sprintf("%dW * *", n):           []int{nearest}[:len(pick(days, n-1))],
			"? * " + name + "L":                 pick(those, len(those)-1),
			fmt.Sprintf("* * %s#%d", name, nth): pick(those, nth-1),
		} {
			table, err := parseSpec("0 9 "+fields, "")
			must(t, err)
			var got []int
			for tick := table.next(month); tick.Before(month.AddDate(0, 1, 0)); tick = table.next(tick) {
				got = append(got, tick.Day())
			}
			if !slices.Equal(got, want) {
				t.Fatalf("%q in %v: got %v, want %v", fields, month, got, want)
			}
		}
	}
}

func TestTheStoredFormOfANewSpecGivesTheFirstReleaseItsNextTick(t *testing.T) {
	r := rand.New(rand.NewPCG(5, 6))
	for _, days := range []string{"L * *", "LW * ?", "15,L 1-6 *", "1 * FRI#3", "* * 0-7", "* * 7-7", "9 * 0-7/2", "* * SUN-7", "* * 7-2", "* * 07", "1 * *,7-7"} {
		s := Schedule{Name: "job", Spec: "TZ=Asia/Tokyo 30 1,20 " + days, Queue: "q"}
		table, err := s.compile()
		must(t, err)
		for range 100 {
			after := randomTime(r)
			stored := s.portable(table, after)
			old, err := robfig.ParseStandard(stored.Spec)
			must(t, err)
			if got, want := old.Next(after), table.next(after); !got.Equal(want) || !reflect.DeepEqual(stored.original(), s) {
				t.Fatalf("%q after %v is stored as %+v, which ticks at %v, want %v", s.Spec, after, stored, got, want)
			}
		}
	}
}
