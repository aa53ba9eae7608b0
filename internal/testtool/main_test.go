package testtool

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// machine stands for someone's computer: a folder, with only its bin on PATH.
type machine struct {
	t    *testing.T
	root string
	// The real programs, with their usual places moved into the folder.
	rabbitMQ, redis, postgres Program
}

func newMachine(t *testing.T) *machine {
	// Not t.TempDir, which the user that runs PostgreSQL for root cannot enter.
	root, err := os.MkdirTemp("", "millrace-machine-")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(root)) })
	must(t, os.Chmod(root, 0o755))
	root, err = filepath.EvalSymlinks(root)
	must(t, err)

	m := &machine{t: t, root: root}
	for _, tool := range []string{"cat", "chmod", "mkdir", "sleep"} {
		path, err := exec.LookPath(tool)
		must(t, err)
		m.link("/bin/"+tool, path)
	}
	m.path()
	t.Setenv("MAMBA_EXE", "")
	t.Setenv("MILLRACE_CACHE", m.at("/cache"))
	move := func(p Program) Program {
		t.Setenv(p.setting, "")
		p.places, p.aptPlaces = m.all(p.places), m.all(p.aptPlaces)
		return p
	}
	m.rabbitMQ, m.redis, m.postgres = move(RabbitMQ), move(Redis), move(Postgres)
	return m
}

func (m *machine) at(path string) string { return filepath.Join(m.root, path) }

func (m *machine) all(paths []string) (moved []string) {
	for _, path := range paths {
		moved = append(moved, m.at(path))
	}
	return moved
}

// path sets PATH to these folders, and then /bin.
func (m *machine) path(folders ...string) {
	m.t.Setenv("PATH", strings.Join(m.all(append(folders, "/bin")), ":"))
}

func (m *machine) script(path, text string) {
	must(m.t, os.MkdirAll(filepath.Dir(m.at(path)), 0o755))
	must(m.t, os.WriteFile(m.at(path), []byte("#!/bin/sh\n"+text+"\n"), 0o755))
}

func (m *machine) link(path, target string) {
	must(m.t, os.MkdirAll(filepath.Dir(m.at(path)), 0o755))
	must(m.t, os.Symlink(target, m.at(path)))
}

// finds checks which file p finds, and its version.
func (m *machine) finds(p Program, path, version string) Install {
	m.t.Helper()
	found, err := p.Find(m.t.Context())
	if want := (Install{m.at(path), version}); err != nil || found != want {
		m.t.Fatalf("found %+v, want %+v: %v", found, want, err)
	}
	return found
}

// misses checks that p is not found, and that the error says each of these.
func (m *machine) misses(p Program, says ...string) {
	m.t.Helper()
	found, err := p.Find(m.t.Context())
	if err == nil {
		m.t.Fatalf("found %+v", found)
	}
	for _, text := range says {
		if !strings.Contains(err.Error(), text) {
			m.t.Errorf("no %q in: %v", text, err)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
