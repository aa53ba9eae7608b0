package testbroker

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// binDir holds the real scripts. Those on PATH are wrappers that insist on the
// rabbitmq user and on the system's data folder.
const binDir = "/usr/lib/rabbitmq/bin"

// install is a RabbitMQ installation.
type install struct {
	root string // the chroot; empty for the system's server
}

// findInstall returns the installation that the environment selects.
func findInstall() (install, error) {
	version := os.Getenv("MILLRACE_TEST_RABBITMQ")
	if version != "" && version != "4.0" {
		return install{}, fmt.Errorf("MILLRACE_TEST_RABBITMQ is %q: set it to 4.0, or unset it for the system's server", version)
	}
	// A node in the chroot also uses the system's epmd and erl_call.
	if _, err := os.Stat(filepath.Join(binDir, "rabbitmq-server")); err != nil {
		return install{}, fmt.Errorf("no RabbitMQ server: run scripts/install-rabbitmq, or pass -short to skip the tests that need one: %w", err)
	}
	if version == "" {
		return install{}, nil
	}
	return findChroot()
}

func findChroot() (install, error) {
	// scripts/lib.sh finds the cache by the same rule.
	cache := os.Getenv("MILLRACE_CACHE")
	if cache == "" {
		userCache, err := os.UserCacheDir()
		if err != nil {
			return install{}, fmt.Errorf("no cache folder: set MILLRACE_CACHE: %w", err)
		}
		cache = filepath.Join(userCache, "millrace")
	}
	root := filepath.Join(cache, "rabbitmq-4.0")
	if _, err := os.Stat(root); err != nil {
		return install{}, fmt.Errorf("no RabbitMQ 4.0: run scripts/install-rabbitmq-4.0: %w", err)
	}
	if os.Geteuid() != 0 {
		return install{}, errors.New("RabbitMQ 4.0 runs in a chroot, which needs root: use make test-slow")
	}
	return install{root: root}, nil
}

// tempDir makes a folder, and returns its path as the server sees it.
func (i install) tempDir() (string, error) {
	const pattern = "millrace-broker-"
	if i.root == "" {
		return os.MkdirTemp("", pattern)
	}
	dir, err := os.MkdirTemp(i.outside("/tmp"), pattern)
	return filepath.Join("/tmp", filepath.Base(dir)), err
}

// outside turns a path that the server sees into one that this process sees.
func (i install) outside(path string) string { return filepath.Join(i.root, path) }

// command prepares one of RabbitMQ's scripts. Each step of it execs the next, so
// the process id stays that of the Erlang VM.
func (i install) command(ctx context.Context, script string, args ...string) *exec.Cmd {
	argv := append([]string{filepath.Join(binDir, script)}, args...)
	if i.root != "" {
		argv = append([]string{"unshare", "--mount", "--mount-proc=" + i.outside("/proc"), "chroot", i.root}, argv...)
	}
	return exec.CommandContext(ctx, argv[0], argv[1:]...)
}
