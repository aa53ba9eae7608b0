package cause_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/cause"
)

// sample is an error with the number of its labelled group.
type sample struct {
	text  string
	group int
}

// readSamples reads files in which a blank line ends a group, // starts a comment
// and ⏎ stands for a line end.
func readSamples(t testing.TB, names ...string) (samples []sample) {
	t.Helper()
	group := 0
	for _, name := range names {
		data, err := os.ReadFile(name)
		if err != nil {
			t.Fatal(err)
		}
		for line := range strings.Lines(string(data) + "\n") {
			if line = strings.TrimSuffix(line, "\n"); line == "" {
				group++
			} else if !strings.HasPrefix(line, "//") {
				samples = append(samples, sample{strings.ReplaceAll(line, "⏎", "\n"), group})
			}
		}
	}
	return samples
}

func labelledFiles(t testing.TB) []string {
	t.Helper()
	names, _ := filepath.Glob("testdata/*.txt") // the pattern is valid
	if len(names) == 0 {
		t.Fatal("no labelled errors")
	}
	return names
}

// misgrouped returns the samples whose group is not exactly their labelled one.
func misgrouped(samples []sample, causeOf func(millrace.Failure) string) (wrong []sample) {
	type pair struct {
		cause string
		group int
	}
	causes := make([]string, len(samples))
	inCause, inGroup, inBoth := map[string]int{}, map[int]int{}, map[pair]int{}
	for i, s := range samples {
		causes[i] = causeOf(millrace.Failure{Error: s.text})
		inCause[causes[i]]++
		inGroup[s.group]++
		inBoth[pair{causes[i], s.group}]++
	}
	for i, s := range samples {
		if n := inBoth[pair{causes[i], s.group}]; n != inCause[causes[i]] || n != inGroup[s.group] {
			wrong = append(wrong, s)
		}
	}
	return wrong
}

func today(f millrace.Failure) string { return cause.Of(f).ID }

func TestLabelledErrorsAreGroupedExactly(t *testing.T) {
	const floor = 95 // percent
	report := func(name string, samples []sample) (percent float64) {
		share := func(causeOf func(millrace.Failure) string) float64 {
			return 100 - 100*float64(len(misgrouped(samples, causeOf)))/float64(len(samples))
		}
		t.Logf("%s: %d errors, %.1f%% exactly right; the first release: %.1f%%", name, len(samples), share(today), share(cause.Released))
		return share(today)
	}
	for _, name := range labelledFiles(t) {
		report(name, readSamples(t, name))
	}
	all := readSamples(t, labelledFiles(t)...)
	if share := report("all", all); share < floor || len(all) < 400 {
		t.Errorf("want %d%% of at least 400 errors", floor)
	}
	for _, s := range misgrouped(all, today) {
		t.Logf("missed, group %d: %s", s.group, cause.Of(millrace.Failure{Error: s.text}).Pattern)
	}
}

// The rules must not be fitted to these, or the figure says nothing.
func TestLabelledErrorsThatTheRulesHaveNotMetAreMostlyGroupedExactly(t *testing.T) {
	samples := readSamples(t, "testdata/unseen/errors.txt")
	wrong := len(misgrouped(samples, today))
	t.Logf("%d of %d exactly right; the first release: %d", len(samples)-wrong, len(samples), len(samples)-len(misgrouped(samples, cause.Released)))
	if len(samples) < 100 || wrong*10 > len(samples) {
		t.Error("want 90% of at least 100 errors")
	}
}
