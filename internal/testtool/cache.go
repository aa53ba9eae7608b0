package testtool

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// Cache returns the folder into which programs are installed, which every clone
// shares: MILLRACE_CACHE, or else millrace in the user's cache folder.
func Cache() (string, error) {
	if folder := os.Getenv("MILLRACE_CACHE"); filepath.IsAbs(folder) {
		return folder, nil
	} else if folder != "" {
		return "", fmt.Errorf("MILLRACE_CACHE is %q: make it an absolute path, since each test runs in its own folder", folder)
	}
	if os.Geteuid() == 0 {
		return "/var/cache/millrace", nil // PostgreSQL runs as a user who cannot enter root's home
	}
	folder, err := os.UserCacheDir()
	if err != nil {
		return "", fmt.Errorf("no cache folder: set MILLRACE_CACHE: %w", err)
	}
	return filepath.Join(folder, "millrace"), nil
}

// finished marks a folder of the cache as whole. The folder cannot be built
// elsewhere and renamed, because conda's programs have their path written in them.
const finished = ".millrace-finished"

func isFinished(folder string) bool {
	_, err := os.Stat(filepath.Join(folder, finished))
	return err == nil
}

// fill has install make the folder, unless that is done. It starts afresh after an
// install that was interrupted.
func fill(ctx context.Context, folder string, install func() error) error {
	if isFinished(folder) {
		return nil
	}
	return locked(ctx, func() error {
		if isFinished(folder) {
			return nil
		}
		if err := os.RemoveAll(folder); err != nil {
			return err
		}
		if err := install(); err != nil {
			return errors.Join(err, os.RemoveAll(folder))
		}
		return os.WriteFile(filepath.Join(folder, finished), nil, 0o644)
	})
}

// locked runs one install at a time, since go test runs packages side by side.
func locked(ctx context.Context, install func() error) error {
	cache, err := Cache()
	if err != nil {
		return err
	}
	if err := os.MkdirAll(cache, 0o755); err != nil {
		return fmt.Errorf("set MILLRACE_CACHE to a folder that you can write to: %w", err)
	}
	lock, err := os.OpenFile(filepath.Join(cache, "install.lock"), os.O_CREATE|os.O_RDWR, 0o644)
	if err != nil {
		return fmt.Errorf("set MILLRACE_CACHE to a folder that you can write to: %w", err)
	}
	defer lock.Close()
	for waited := false; ; waited = true {
		err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			return install()
		}
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			return fmt.Errorf("lock %s: %w", lock.Name(), err)
		}
		if !waited {
			say("waiting for another install into %s", cache)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(100 * time.Millisecond):
		}
	}
}

func say(format string, args ...any) { fmt.Fprintf(os.Stderr, "millrace: "+format+"\n", args...) }

// output returns what cmd prints. An error ends with its last lines.
func output(cmd *exec.Cmd) (string, error) {
	cmd.WaitDelay = 5 * time.Second // for a child that keeps the pipe open
	out, err := cmd.CombinedOutput()
	text := strings.TrimSpace(string(out))
	if err != nil && text != "" {
		lines := strings.Split(text, "\n")
		err = fmt.Errorf("%w:\n      %s", err, strings.Join(lines[max(0, len(lines)-15):], "\n      "))
	}
	return text, err
}
