package testbroker

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"testing"

	"github.com/millrace-go/millrace/internal/testtool"
)

// Postgres is a private server, in which the user postgres needs no password.
type Postgres struct {
	server  testtool.Install
	dir     string
	owner   *syscall.Credential // nil unless this is root, which PostgreSQL refuses to be
	port    port
	process *process
}

var sharedPostgres struct {
	once   sync.Once
	server *Postgres
	err    error
}

// Database returns the URL of a new, empty database on the test binary's one
// server. Under -short it skips the test.
func Database(t testing.TB) string {
	t.Helper()
	skipIfShort(t)
	s := &sharedPostgres
	s.once.Do(func() { s.server, s.err = StartPostgres(context.Background()) })
	must(t, s.err)
	name := Name(t)
	must(t, s.server.run("createdb", "--maintenance-db", s.server.URL(), name))
	return s.server.urlOf(name)
}

// StartPostgres starts a server, which runs until [Postgres.Close].
func StartPostgres(ctx context.Context) (_ *Postgres, err error) {
	p := &Postgres{}
	if p.server, err = testtool.Postgres.Find(ctx); err != nil {
		return nil, err
	}
	if p.dir, err = os.MkdirTemp("", "millrace-postgres-"); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			p.Close()
			err = fmt.Errorf("start PostgreSQL: %w", err)
		}
	}()
	if err := p.disown(); err != nil {
		return nil, err
	}
	if p.port, err = reservePort(); err != nil {
		return nil, err
	}
	if err := p.run("initdb", "--no-sync", "--auth=trust", "--username=postgres", "--encoding=UTF8", "--locale=C", "data"); err != nil {
		return nil, err
	}
	return p, p.start(ctx)
}

// PrivatePostgres starts a server that lasts as long as the test, which may stop
// it. Under -short it skips the test.
func PrivatePostgres(t testing.TB) *Postgres {
	t.Helper()
	skipIfShort(t)
	p, err := StartPostgres(t.Context())
	must(t, err)
	t.Cleanup(p.Close)
	return p
}

// Stop shuts the server down as pg_ctl does by default: it ends every session.
func (p *Postgres) Stop(t testing.TB) {
	t.Helper()
	must(t, p.process.cmd.Process.Signal(syscall.SIGINT))
	<-p.process.exited
}

// Start starts a stopped server again, with its data and its port.
func (p *Postgres) Start(t testing.TB) {
	t.Helper()
	must(t, p.start(t.Context()))
}

func (p *Postgres) start(ctx context.Context) (err error) {
	fsync := "--fsync=" + cmp.Or(os.Getenv("MILLRACE_TEST_FSYNC"), "off") // only a benchmark needs a commit's real cost
	if p.process, err = startProcess(p.command("postgres", "-D", "data", fsync, "-h", loopback, "-p", p.port.String(), "-k", "")); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	return p.process.await(ctx, func() error { return p.run("pg_isready", "--dbname", p.URL()) })
}

func (p *Postgres) disown() (err error) {
	if p.owner, err = testtool.PostgresOwner(); err != nil || p.owner == nil {
		return err
	}
	return os.Chown(p.dir, int(p.owner.Uid), int(p.owner.Gid))
}

func (p *Postgres) command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(p.server.Sibling(name), args...)
	cmd.Dir, cmd.SysProcAttr = p.dir, &syscall.SysProcAttr{Credential: p.owner}
	// On macOS the server refuses to start without a locale.
	cmd.Env = []string{"HOME=" + p.dir, "PATH=" + os.Getenv("PATH"), "LC_ALL=C"}
	return cmd
}

func (p *Postgres) run(name string, args ...string) error {
	if out, err := p.command(name, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", name, err, out)
	}
	return nil
}

// URL is that of the database postgres.
func (p *Postgres) URL() string { return p.urlOf("postgres") }

func (p *Postgres) urlOf(database string) string {
	return "postgres://postgres@" + p.port.addr() + "/" + database + "?sslmode=disable"
}

// Close ends the server at once, and removes its data.
func (p *Postgres) Close() {
	if p.process != nil {
		_ = p.process.cmd.Process.Signal(syscall.SIGQUIT) // it may have ended already
		<-p.process.exited
	}
	p.port.release()
	_ = os.RemoveAll(p.dir) // a leftover harms nothing
}
