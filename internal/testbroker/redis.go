package testbroker

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

const storesFix = "run scripts/install-stores, or make test"

// Redis is a private server, which keeps its data across a restart.
type Redis struct {
	t       testing.TB
	port    port
	args    []string
	process *process
}

// StartRedis starts a server that ends with the test. The lines go into its
// config, where BUS stands for a second free port; "sentinel" ones make it a
// Sentinel. Under -short it skips the test.
func StartRedis(t testing.TB, lines ...string) *Redis {
	t.Helper()
	skipIfShort(t)
	listen, err := reservePort()
	must(t, err)
	bus, err := reservePort()
	must(t, err)
	dir := t.TempDir()
	file, text := filepath.Join(dir, "redis.conf"), strings.ReplaceAll(strings.Join(lines, "\n"), "BUS", bus.String())
	r := &Redis{t: t, port: listen, args: []string{file}}
	if strings.HasPrefix(text, "sentinel") {
		r.args = append(r.args, "--sentinel")
	} else {
		text += "\nappendonly yes"
	}
	must(t, os.WriteFile(file, fmt.Appendf(nil, "bind %s\nport %s\ndir %q\n%s\n", loopback, listen, dir, text), 0o600))
	t.Cleanup(func() {
		r.Stop()
		listen.release()
		bus.release()
	})
	r.Start()
	return r
}

// Addr is the server's host and port.
func (r *Redis) Addr() string { return r.port.addr() }

// Start starts the server again.
func (r *Redis) Start() {
	r.t.Helper()
	var err error
	if r.process, err = startProcess(exec.Command("redis-server", r.args...)); err != nil {
		r.t.Fatalf("start Redis: %v: %s", err, storesFix)
	}
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	must(r.t, r.process.await(ctx, r.port.checkOpen))
}

// Stop shuts the server down.
func (r *Redis) Stop() {
	if r.process != nil {
		must(r.t, r.process.terminate())
		r.process = nil
	}
}
