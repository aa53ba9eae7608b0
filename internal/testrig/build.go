package testrig

import (
	"fmt"
	"os/exec"
	"runtime/debug"
	"slices"
	"testing"
)

// Build compiles programs, with the race detector if the test has it, and
// returns their folder.
func Build(t testing.TB, packages ...string) string {
	t.Helper()
	dir := t.TempDir()
	info, ok := debug.ReadBuildInfo()
	race := ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
	// Without debug information they link faster.
	cmd := exec.CommandContext(t.Context(), "go", append([]string{"build", fmt.Sprint("-race=", race), "-buildvcs=false", "-ldflags=-s -w", "-o", dir}, packages...)...)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, out)
	}
	return dir
}
