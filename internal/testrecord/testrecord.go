// Package testrecord holds the project to what it has released. A record in
// .ci/api lists promises, one a line. It may gain lines, and never loses one.
package testrecord

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"
)

// Check fails the test unless the record at path has exactly these lines. With
// MILLRACE_RECORD set, it adds those that are new.
func Check(t testing.TB, path string, lines []string) {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
	recorded := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	if broken := without(recorded, lines); len(broken) > 0 {
		t.Errorf("incompatible change: %s promises these, so keep them and add the new form beside them:\n%s", path, strings.Join(broken, "\n"))
		return
	}
	switch added := without(lines, recorded); {
	case len(added) == 0:
	case os.Getenv("MILLRACE_RECORD") == "":
		t.Errorf("these are not in %s; if they are to stay for good, run make api:\n%s", path, strings.Join(added, "\n"))
	default:
		all := slices.Compact(slices.Sorted(slices.Values(lines)))
		if err := os.WriteFile(path, []byte(strings.Join(all, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

func without(lines, others []string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(others, line) })
}
