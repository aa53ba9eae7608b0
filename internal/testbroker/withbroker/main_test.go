package main

import (
	"bufio"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
)

// asCommand makes the test binary act as withbroker.
const asCommand = "MILLRACE_TEST_WITHBROKER"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
	}
	testbroker.Main(m)
}

// running is a withbroker whose command has started.
type running struct {
	*exec.Cmd
	url, tempDir string
}

// start runs a command that lasts until its input ends, and exits with 7 on SIGTERM.
func start(t *testing.T) running {
	t.Helper()
	if testing.Short() {
		t.Skip("needs a broker, and -short is set")
	}
	ctx, cancel := context.WithTimeout(t.Context(), 3*testbroker.Patience)
	t.Cleanup(cancel)

	r := running{tempDir: t.TempDir()}
	r.Cmd = exec.CommandContext(ctx, os.Args[0], "sh", "-c", `trap 'exit 7' TERM; echo "$AMQP_URL"; read -r _`)
	r.Env = append(os.Environ(), asCommand+"=1", "TMPDIR="+r.tempDir)
	r.Stderr = os.Stderr
	_, err := r.StdinPipe() // Wait closes it.
	check(t, err)
	stdout, err := r.StdoutPipe()
	check(t, err)
	check(t, r.Start())

	line, err := bufio.NewReader(stdout).ReadString('\n')
	check(t, err)
	r.url = strings.TrimSpace(line)
	if !r.nodeIsUp() {
		t.Fatalf("no broker answers at AMQP_URL, %q", r.url)
	}
	return r
}

func (r running) nodeIsUp() bool {
	conn, err := amqp.Dial(r.url)
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}

func (r running) leftNothing() bool {
	folders, _ := filepath.Glob(filepath.Join(r.tempDir, "*"))
	return len(folders) == 0 && !r.nodeIsUp()
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestTheCommandGetsSIGTERMAndDecidesTheExitCode(t *testing.T) {
	t.Parallel()
	r := start(t)
	check(t, r.Process.Signal(syscall.SIGTERM))
	if err := r.Wait(); r.ProcessState.ExitCode() != 7 {
		t.Errorf("got %v, want exit status 7", err)
	}
	if !r.leftNothing() {
		t.Error("the node or its data outlived the command")
	}
}

func TestANodeEndsWithAnOwnerThatIsKilled(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("needs Linux's parent-death signal")
	}
	t.Parallel()
	r := start(t)
	check(t, r.Process.Kill())
	_ = r.Wait()
	testbroker.Eventually(t, "the node and its data to go", r.leftNothing)
}

func TestWrongUseIsRefusedBeforeANodeStarts(t *testing.T) {
	for want, argv := range map[int][]string{exitOwnFailure: nil, exitNotFound: {"./no-such-command"}} {
		if code, err := run(argv); code != want || err == nil {
			t.Errorf("%q gave code %d and error %v, want code %d and an error", argv, code, err, want)
		}
	}
}
