package choose_test

import (
	"strings"
	"testing"

	"github.com/millrace-go/millrace/internal/choose"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestAMatchInsideALongerNumberIsRemarkedOn(t *testing.T) {
	letters := []deadletter.Letter{letter("17", "aa", "orders")}
	for _, c := range []struct {
		terms choose.Terms
		want  bool
	}{
		{choose.Terms{Error: "order 1"}, true},
		{choose.Terms{Error: "7 timed"}, true},
		{choose.Terms{Body: "1"}, true},
		{choose.Terms{Error: "order 17", Body: "17"}, false},
	} {
		ids, choice := chosen(t, "", c.terms, letters)
		if hints := strings.Join(choice.Hints(), " "); len(ids) != 1 || strings.Contains(hints, "longer number") != c.want {
			t.Errorf("%+v: %v, %s", c.terms, ids, hints)
		}
	}
}

func TestUntilMayBeStillToCome(t *testing.T) {
	for typed, want := range map[[2]string]string{
		{"10:00", "12:00"}:     "03-04 12:00",
		{"22:00", "12:00"}:     "03-04 12:00",
		{"1h", "13:00 +01"}:    "03-04 12:00",
		{"monday", "friday"}:   "03-06 23:59",
		{"11:00", "12:00"}:     "03-03 12:00",
		{"10:00", "08:00"}:     "",
		{"tuesday", "monday"}:  "",
		{"today", "yesterday"}: "",
	} {
		got := ""
		if c, err := choose.New(queue(t, ""), choose.Terms{Since: typed[0], Until: typed[1]}, now); err == nil {
			got = c.Until.Format("01-02 15:04")
		}
		if got != want {
			t.Errorf("%q: %q, want %q", typed, got, want)
		}
	}
}
