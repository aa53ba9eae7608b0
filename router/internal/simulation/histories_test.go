package simulation

import (
	"flag"
	"fmt"
	"math"
	"slices"
	"testing"
)

var (
	onlySeed = flag.Uint64("seed", 0, "play only the history with this seed, and log each step")
	rounds   = flag.Int("rounds", 0, "play this many histories for each share of a story")
)

func TestHistories(t *testing.T) { playAll(t, 4) }

func playAll(t *testing.T, each int) {
	if *rounds > 0 {
		each = *rounds
	}
	for _, s := range stories {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			first, n, log := uint64(1), int(math.Ceil(s.share*float64(each))), (func(string))(nil)
			if *onlySeed != 0 {
				first, n, log = *onlySeed, 1, func(line string) { fmt.Println(line) }
			}
			reached, failed := 0, 0
			for seed := first; seed < first+uint64(n) && failed < 5; seed++ {
				w := play(s.write, seed, log)
				if w.broken != nil {
					failed++
					t.Errorf("broken promise %q with -seed %d, %s", w.broken.promise, seed, w.broken.text)
				} else if s.reached(w) {
					reached++
				}
			}
			if t.Logf("%d histories", n); failed == 0 && *onlySeed == 0 && 2*reached < n {
				t.Errorf("only %d of %d histories got to what the story is about", reached, n)
			}
		})
	}
}

func TestASeedAlwaysGivesTheSameHistory(t *testing.T) {
	record := func(seed uint64) (lines []string) {
		play(anything, seed, func(line string) { lines = append(lines, line) })
		return lines
	}
	if first := record(7); len(first) < 100 || !slices.Equal(first, record(7)) || slices.Equal(first, record(8)) {
		t.Error("the history depends on something else, or not on its seed")
	}
}
