package deadletter_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// rareError is a different cause for each i.
func rareError(i int) string {
	return strings.Map(func(digit rune) rune { return rune("aeioulmnrt"[digit-'0']) }, fmt.Sprint(i)) + " broke"
}

func TestAnOutageAfterManyNamesIsAGroupThatCanBeChosen(t *testing.T) {
	w := newWorld(t)
	var msgs []amqp.Publishing
	park := func(n int, stack string, text func(int) string) {
		for i := range n {
			msgs = append(msgs, w.parked(fmt.Sprint(len(msgs)), millrace.HeaderFailureError, text(i), millrace.HeaderFailureStack, stack))
		}
	}
	park(1100, "", func(i int) string { return fmt.Sprintf("unknown addressee %q", rareError(i)) })
	for i, status := range []int{503, 401, 422} {
		park(30-10*i, "", func(int) string { return fmt.Sprint("carrier: unexpected status ", status) })
	}
	for i, function := range []string{"main.charge", "main.ship"} {
		park(2-i, "goroutine 7 [running]:\n"+function+"(0x0)\n\t/app/main.go:12 +0x1\n", func(int) string { return "panic: nil map" })
	}
	w.put(msgs...)

	groups, _, err := w.queue().Stats(t.Context(), all)
	must(t, err)
	var got []string
	for _, g := range groups {
		got = append(got, strings.TrimSpace(fmt.Sprint(g.Count, " ", g.Pattern, " ", g.Site)))
	}
	want := []string{
		"1100 unknown addressee #", "30 carrier: unexpected status 503", "20 carrier: unexpected status 401", "10 carrier: unexpected status 422",
		"2 panic: nil map main.charge main.go:12", "1 panic: nil map main.ship main.go:12",
	}
	if !slices.Equal(got, want) {
		t.Fatalf("%q", got)
	}
	if n := len(w.letters(deadletter.Filter{Cause: groups[1].Cause})); n != 30 {
		t.Errorf("the outage's cause chose %d", n)
	}
	w.expect(deadletter.Filter{Cause: groups[5].Cause[:6]}, "1162")
}

// The causes here were printed by the code of c26d1f6, and choose what they chose then.
func TestCausesOfTheFirstReleaseStillChoose(t *testing.T) {
	w := newWorld(t)
	status := func(id string) amqp.Publishing {
		return w.parked(id, millrace.HeaderFailureError, "gateway: unexpected status "+id, millrace.HeaderFailureCategory, "unknown")
	}
	spring := amqp.Publishing{MessageId: "spring", Headers: amqp.Table{"x-exception-message": "Read timed out", "x-exception-stacktrace": "java.io.IOException"}}
	w.put(status("503"), w.parked("other"), status("401"), spring)

	w.expect(deadletter.Filter{Cause: "1ecd46f109"}, "503", "401")
	w.expect(deadletter.Filter{Cause: "1ECD"}, "503", "401")
	w.expect(deadletter.Filter{Cause: "3730f4bbe0"}, "spring")
	w.expect(deadletter.Filter{Cause: w.letters(all)[0].Cause()}, "503")
}

func TestExceptionsWithOneMessageAreApartByType(t *testing.T) {
	a, b := failedWith("timed out"), failedWith("timed out")
	a.Exception, b.Exception = "System.TimeoutException", "System.Data.SqlClient.SqlException"
	if a.Cause() == b.Cause() || a.Pattern() != "System.TimeoutException: timed out" {
		t.Errorf("%s %q, %s %q", a.Cause(), a.Pattern(), b.Cause(), b.Pattern())
	}
}

func TestTheLargestGroupsAreListedWhateverTheOrder(t *testing.T) {
	t.Parallel()
	// The second number is more causes than can be counted at once.
	for _, rare := range []int{3000, 110_000} {
		var groups deadletter.Groups
		add := func(n int, text string) {
			for range n {
				groups.Add(failedWith(text))
			}
		}
		add(3, "came first")
		for i := range rare {
			if add(1, rareError(i)); i%(rare/10) == 0 {
				add(1, "came now and then")
			}
		}
		add(50, "came last")

		list, total := groups.List(), 0
		for i, g := range list {
			if total += g.Count; (g.Cause == "") != (i == 1000) {
				t.Errorf("group %d is %+v", i, g)
			}
		}
		got := fmt.Sprint(list[0].Count, list[0].Pattern, list[1].Count, list[1].Pattern, list[2].Count, list[2].Pattern)
		if got != "50came last10came now and then3came first" || total != rare+63 || len(list) != 1001 {
			t.Errorf("%d rare causes: %s; %d letters in %d groups", rare, got, total, len(list))
		}
	}
}
