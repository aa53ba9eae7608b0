package testbroker

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/millrace-go/millrace/internal/testtool"
)

// Redis is a private server, which keeps its data across a restart.
type Redis struct {
	t       testing.TB
	port    port
	argv    []string
	process *process
}

// StartRedis starts a server that ends with the test. The lines go into its
// config, where BUS stands for a second free port; "sentinel" ones make it a
// Sentinel. Under -short it skips the test.
func StartRedis(t testing.TB, lines ...string) *Redis {
	t.Helper()
	skipIfShort(t)
	server, err := testtool.Redis.Find(t.Context())
	must(t, err)
	listen, err := reservePort()
	must(t, err)
	bus, err := reservePort()
	must(t, err)
	dir := t.TempDir()
	file, text := filepath.Join(dir, "redis.conf"), strings.ReplaceAll(strings.Join(lines, "\n"), "BUS", bus.String())
	r := &Redis{t: t, port: listen, argv: []string{server.Path, file}}
	if strings.HasPrefix(text, "sentinel") {
		r.argv = append(r.argv, "--sentinel")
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
	r.process, err = startProcess(exec.Command(r.argv[0], r.argv[1:]...))
	must(r.t, err)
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
