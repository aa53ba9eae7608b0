// Package testrelease builds programs against the earlier release, for tests that
// run its replicas beside this one's.
package testrelease

import (
	"archive/zip"
	"bytes"
	"go/version"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/internal/testtool"
)

const (
	commit   = "c26d1f6"
	oldestGo = "1.26" // that builds it
)

// Build returns the path of the program whose main.go is source. That may import
// any package of the release, and the libraries that it requires.
func Build(t testing.TB, source string) string {
	t.Helper()
	dir := checkOut(t)
	testrig.Must(t, os.Mkdir(filepath.Join(dir, "program"), 0o700))
	testrig.Must(t, os.WriteFile(filepath.Join(dir, "program", "main.go"), []byte(source), 0o600))

	program, tool := filepath.Join(t.TempDir(), "program"), "go"
	if version.Compare(runtime.Version(), "go"+oldestGo) < 0 {
		newer, err := testtool.Go.At(oldestGo).Find(t.Context())
		testrig.Must(t, err)
		tool = newer.Path
	}
	// With -trimpath the build cache serves the next run, whose folder is another.
	build := exec.CommandContext(t.Context(), tool, "build", "-trimpath", "-buildvcs=false", "-o", program, "./program")
	build.Dir, build.Env = dir, append(os.Environ(), "GOROOT=", "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("building a program of %s: %v\n%s", commit, err, out)
	}
	return program
}

// checkOut returns a folder with the release's files.
func checkOut(t testing.TB) string {
	t.Helper()
	git, err := testtool.Git.Find(t.Context())
	testrig.Must(t, err)
	run := func(dir string, args ...string) []byte {
		var stderr bytes.Buffer
		cmd := exec.CommandContext(t.Context(), git.Path, args...)
		cmd.Dir, cmd.Stderr = dir, &stderr
		out, err := cmd.Output()
		if err != nil {
			t.Fatalf("this test needs commit %s: run it in a full clone, or after git fetch --unshallow: %v\n%s", commit, err, &stderr)
		}
		return out
	}
	top := strings.TrimSpace(string(run(".", "rev-parse", "--show-toplevel")))
	zipped := run(top, "archive", "--format=zip", commit)
	files, err := zip.NewReader(bytes.NewReader(zipped), int64(len(zipped)))
	testrig.Must(t, err)
	dir := t.TempDir()
	testrig.Must(t, os.CopyFS(dir, files))
	return dir
}
