package ui

import (
	"strconv"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestTheChartCountsEachLetterOnceInBoundedRoom(t *testing.T) {
	q, err := deadletter.New(deadletter.Config{Connection: millrace.Connection{URLs: []string{"amqp://localhost"}}, Queue: topology.Queue{Name: "q"}})
	if err != nil {
		t.Fatal(err)
	}
	s := newSelection(q, nil)
	for _, gap := range []int64{0, 1, 97, 86_400, 50_000_000} {
		const letters = 1500
		var h histogram
		h.add(time.Time{}, "undated")
		for i := range int64(letters) {
			h.add(time.Unix(1+i*7919%letters*gap, 0), strconv.FormatInt(i, 10))
		}
		c, sum := h.chart(s, nil), 0
		for _, b := range c.Bars {
			if sum += b.Count; b.Count > c.Top {
				t.Errorf("gap %d: a bar of %d is above the top, %d", gap, b.Count, c.Top)
			}
		}
		if sum != letters || c.Undated != 1 || len(c.Bars) > maxBars || len(h.counts) > maxSeries+1 {
			t.Errorf("gap %d: %d letters and %d undated, in %d bars and %d series", gap, sum, c.Undated, len(c.Bars), len(h.counts))
		}
	}
}
