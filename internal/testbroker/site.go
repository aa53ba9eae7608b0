package testbroker

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/millrace-go/millrace/internal/testtool"
)

// site is what the nodes of one cluster share: a folder, the Erlang cookie in
// it, and the port mapper (epmd) through which they find each other.
type site struct {
	server   testtool.Install
	erlang   testtool.Erlang
	home     string
	epmdPort port
	epmd     *process
	janitor  *exec.Cmd
}

func newSite(ctx context.Context) (_ *site, err error) {
	s := &site{}
	if s.server, err = testtool.RabbitMQ.Find(ctx); err != nil {
		return nil, err
	}
	if s.erlang, err = testtool.ErlangOf(ctx, s.server); err != nil {
		return nil, err
	}
	if s.home, err = os.MkdirTemp("", "millrace-broker-"); err != nil {
		return nil, err
	}
	if err = s.open(ctx); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *site) open(ctx context.Context) error {
	if err := s.startJanitor(); err != nil {
		return fmt.Errorf("start the janitor: %w", err)
	}
	cookie := filepath.Join(s.home, ".erlang.cookie")
	if err := os.WriteFile(cookie, []byte(rand.Text()), 0o400); err != nil {
		return err
	}
	if err := s.startEpmd(ctx); err != nil {
		return fmt.Errorf("start epmd: %w", err)
	}
	return nil
}

// startJanitor leaves a shell that removes the folder if this process dies
// without closing the site: that ends the shell's input.
func (s *site) startJanitor() error {
	cmd := exec.Command("sh", "-c", `read -r _; sleep 1; rm -rf "$1"`, "janitor", s.home)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	// cmd keeps the pipe open until Wait.
	if _, err := cmd.StdinPipe(); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	s.janitor = cmd
	return nil
}

func (s *site) startEpmd(ctx context.Context) (err error) {
	if s.epmdPort, err = reservePort(); err != nil {
		return err
	}
	s.epmd, err = startProcess(exec.Command(filepath.Join(s.erlang.Runtime, "epmd"), "-address", loopback, "-port", s.epmdPort.String()))
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	return s.epmd.await(ctx, s.epmdPort.checkOpen)
}

// env is built from nothing, so that the user's own RABBITMQ_ and ERL_ settings
// cannot point a node at real data.
func (s *site) env() []string {
	return []string{
		"PATH=" + s.erlang.Bin + ":" + os.Getenv("PATH") + ":/usr/sbin:/usr/bin:/sbin:/bin",
		"HOME=" + s.home,
		"LANG=C.UTF-8",
		"ERL_EPMD_ADDRESS=" + loopback,
		"ERL_EPMD_PORT=" + s.epmdPort.String(),
		"ERL_CRASH_DUMP_SECONDS=0",
		// These reach every VM, the short-lived ones of a boot too. Many share a
		// few cores, so none may spin while it waits for work.
		"ERL_AFLAGS=+S 2:2 +SDio 4 +sbwt none +sbwtdcpu none +sbwtdio none" +
			" -start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
		"RABBITMQ_CONF_ENV_FILE=" + filepath.Join(s.home, "absent.conf"),
	}
}

func (s *site) close() {
	if s.epmd != nil {
		s.epmd.kill()
	}
	s.epmdPort.release()
	_ = os.RemoveAll(s.home)
	if s.janitor != nil {
		_ = s.janitor.Process.Kill()
		_ = s.janitor.Wait()
	}
}
