package testbroker

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/millrace-go/millrace/internal/testtool"
)

// Pooler puts a PgBouncer in transaction mode before the server of a database's
// URL, until the test ends, and returns the database's URL through it. Settings
// are lines of its config, such as "default_pool_size = 2". Any user may use its
// console, which is the database "pgbouncer".
func Pooler(t testing.TB, database string, settings ...string) string {
	t.Helper()
	skipIfShort(t)
	program, err := testtool.PgBouncer.Find(t.Context())
	must(t, err)
	address, err := url.Parse(database)
	must(t, err)
	listen, err := reservePort()
	must(t, err)
	t.Cleanup(listen.release)

	// Since 1.24 it carries prepared statements by default. Most that users have do not.
	if testtool.IsAtLeast(program.Version, "1.21") {
		settings = append([]string{"max_prepared_statements = 0"}, settings...)
	}
	config := fmt.Sprintf(`[databases]
* = host=%s port=%s user=%s
[pgbouncer]
listen_addr = %s
listen_port = %s
unix_socket_dir =
auth_type = any
pool_mode = transaction
ignore_startup_parameters = extra_float_digits
%s
`, address.Hostname(), address.Port(), address.User.Username(), loopback, listen, strings.Join(settings, "\n"))

	// Like PostgreSQL it refuses to be root, and its user cannot enter the test's own folder.
	owner, err := testtool.PostgresOwner()
	must(t, err)
	dir, err := os.MkdirTemp("", "millrace-pgbouncer-") //nolint:usetesting // see above
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) }) // a leftover harms nothing
	file := filepath.Join(dir, "pgbouncer.ini")
	must(t, os.WriteFile(file, []byte(config), 0o600))
	if owner != nil {
		must(t, os.Chown(dir, int(owner.Uid), int(owner.Gid)))
		must(t, os.Chown(file, int(owner.Uid), int(owner.Gid)))
	}

	var log strings.Builder
	cmd := exec.Command(program.Path, file)
	cmd.Dir, cmd.Stderr, cmd.SysProcAttr = dir, &log, &syscall.SysProcAttr{Credential: owner}
	pooler, err := startProcess(cmd)
	must(t, err)
	t.Cleanup(pooler.kill)
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	defer cancel()
	if err := pooler.await(ctx, listen.checkOpen); err != nil {
		pooler.kill()
		t.Fatalf("testbroker: start PgBouncer: %v\n%s", err, &log)
	}
	address.Host = listen.addr()
	return address.String()
}
