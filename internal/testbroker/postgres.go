package testbroker

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"testing"
)

// Postgres is a private server, in which the user postgres needs no password.
type Postgres struct {
	bin, dir string
	owner    *syscall.Credential // nil unless this is root, which PostgreSQL refuses to be
	port     port
	process  *process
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
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if onPath, err := exec.LookPath("initdb"); err == nil {
		// The other programs are beside the file itself, and may have no link on PATH.
		if file, err := filepath.EvalSymlinks(onPath); err == nil {
			found = append(found, file)
		}
	}
	if len(found) == 0 {
		return nil, errors.New("PostgreSQL is not installed: " + storesFix)
	}
	p.bin = filepath.Dir(found[len(found)-1])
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
	if p.process, err = startProcess(p.command("postgres", "-D", "data", "-F", "-h", loopback, "-p", p.port.String(), "-k", "")); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	return p, p.process.await(ctx, func() error { return p.run("pg_isready", "--dbname", p.URL()) })
}

func (p *Postgres) disown() error {
	if os.Geteuid() != 0 {
		return nil
	}
	account, err := user.Lookup("nobody")
	if err != nil {
		return err
	}
	uid, errUID := strconv.Atoi(account.Uid)
	gid, errGID := strconv.Atoi(account.Gid)
	p.owner = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	return errors.Join(errUID, errGID, os.Chown(p.dir, uid, gid))
}

func (p *Postgres) command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(p.bin, name), args...)
	cmd.Dir, cmd.Env, cmd.SysProcAttr = p.dir, []string{"HOME=" + p.dir, "PATH=" + os.Getenv("PATH")}, &syscall.SysProcAttr{Credential: p.owner}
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
