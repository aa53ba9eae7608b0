package ui

import (
	"fmt"
	"time"

	"github.com/millrace-go/millrace/topology/deadletter"
)

const (
	maxBars   = 72
	minBars   = 24
	maxSeries = 1000 // later causes share one
	colours   = 5    // the largest causes have their own, and the rest share one more
	day       = 24 * 60 * 60
)

// steps are the widths of a bar, in seconds. Each divides the next, so bars merge
// exactly. After the last they double.
var steps = []int64{1, 5, 10, 30, 60, 300, 600, 1800, 3600, 3 * 3600, 6 * 3600, 12 * 3600, day}

// histogram counts failures by cause and time in one pass and in bounded memory:
// it widens its bars whenever the times outgrow them.
type histogram struct {
	level       int
	first, last int64                    // Unix times
	counts      map[string]map[int64]int // by cause, then by the start of the bar
	undated     int
}

func (h *histogram) step() int64 {
	known := min(h.level, len(steps)-1)
	return steps[known] << (h.level - known)
}

func (h *histogram) floor(t int64) int64 { return t - t%h.step() }

func (h *histogram) add(at time.Time, cause string) {
	t := at.Unix()
	if t <= 0 || at.Year() > 9000 {
		h.undated++
		return
	}
	if h.counts == nil {
		h.counts, h.first, h.last = map[string]map[int64]int{}, t, t
	}
	h.first, h.last = min(h.first, t), max(h.last, t)
	for h.floor(h.last)-h.floor(h.first) >= maxBars*h.step() {
		h.level++
		for cause, narrow := range h.counts {
			wide := map[int64]int{}
			for start, n := range narrow {
				wide[h.floor(start)] += n
			}
			h.counts[cause] = wide
		}
	}
	if h.counts[cause] == nil && len(h.counts) >= maxSeries {
		cause = ""
	}
	if h.counts[cause] == nil {
		h.counts[cause] = map[int64]int{}
	}
	h.counts[cause][h.floor(t)]++
}

// chart is drawn in a box that is one unit wide for each bar, and Top units high.
type chart struct {
	Bars               []bar
	Top, Half, Undated int
	Step               string
	Day                string // of the first tick, if the ticks have no room for it
	Ticks              []string
}

type bar struct {
	Start  time.Time
	Count  int
	Link   string
	Blocks []block
}

type block struct{ Colour, Base, Count int }

// chart returns nil if no failure had a time.
func (h *histogram) chart(s *selection, largestFirst []deadletter.Group) *chart {
	if h.counts == nil {
		return nil
	}
	step := h.step()
	n := max(int((h.floor(h.last)-h.floor(h.first))/step)+1, minBars)
	origin := h.floor(h.last) - int64(n-1)*step
	at := func(i int) time.Time { return time.Unix(origin+int64(i)*step, 0).UTC() }

	colourOf := map[string]int{}
	for i, g := range largestFirst[:min(colours, len(largestFirst))] {
		colourOf[g.Cause] = i
	}
	stacks := make([][colours + 1]int, n)
	for cause, counts := range h.counts {
		colour, own := colourOf[cause]
		if !own {
			colour = colours
		}
		for start, count := range counts {
			stacks[(start-origin)/step][colour] += count
		}
	}

	c := &chart{Undated: h.undated, Step: span(step)}
	for i, stack := range stacks {
		b := bar{Start: at(i), Link: s.Link("since", at(i).Format(timeLayout), "until", at(i+1).Add(-time.Second).Format(timeLayout))}
		for colour, count := range stack {
			if count > 0 {
				b.Blocks = append(b.Blocks, block{colour, b.Count, count})
				b.Count += count
			}
		}
		c.Bars, c.Top = append(c.Bars, b), max(c.Top, b.Count)
	}
	c.Top = roundUp(c.Top)
	c.Half = c.Top / 2

	layout := "Jan 2 15:04"
	if step < 60 {
		layout, c.Day = time.TimeOnly, at(0).Format("Jan 2")
	} else if step >= day {
		layout = time.DateOnly
	}
	for quarter := range int64(5) {
		c.Ticks = append(c.Ticks, time.Unix(origin+int64(n)*step*quarter/4, 0).UTC().Format(layout))
	}
	return c
}

// roundUp returns an even, round number that is at least n.
func roundUp(n int) int {
	unit := 2
	for scale := 10; n > 2*scale; scale *= 10 {
		unit = scale
	}
	return (n + unit - 1) / unit * unit
}

// span gives seconds in their largest whole unit.
func span(seconds int64) string {
	switch {
	case seconds >= day:
		return fmt.Sprintf("%d d", seconds/day)
	case seconds >= 3600:
		return fmt.Sprintf("%d h", seconds/3600)
	case seconds >= 60:
		return fmt.Sprintf("%d min", seconds/60)
	}
	return fmt.Sprintf("%d s", seconds)
}
