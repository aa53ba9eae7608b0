// Withbroker runs a command against a private RabbitMQ node.
//
//	withbroker [-postgres] COMMAND [ARGUMENT...]
//
// The command finds the node's address in AMQP_URL. When it ends, the node and
// its data are removed, and withbroker exits with the command's code.
//
// With -postgres there is a PostgreSQL server too, in DATABASE_URL, and either
// server is left out if its variable is set already.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"github.com/millrace-go/millrace/internal/testbroker"
)

// These follow env and the shells, so that they differ from a command's usual codes.
const (
	exitOwnFailure = 125
	exitNotFound   = 127
	exitSignalBase = 128
)

func main() {
	code, err := run(os.Args[1:])
	if err != nil {
		fmt.Fprintln(os.Stderr, "withbroker:", err)
	}
	os.Exit(code)
}

func run(argv []string) (code int, err error) {
	postgres := len(argv) > 0 && argv[0] == "-postgres"
	if postgres {
		argv = argv[1:]
	}
	if len(argv) == 0 {
		return exitOwnFailure, errors.New("usage: withbroker COMMAND [ARGUMENT...]")
	}
	if _, err := exec.LookPath(argv[0]); err != nil {
		return exitNotFound, err
	}

	// A terminal sends Ctrl-C to the command too, and a second copy would cut its
	// drain short. So an interrupt only stops the boot, while SIGTERM is passed on.
	terminated, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	booting, stop := signal.NotifyContext(terminated, os.Interrupt)
	defer stop()

	env := os.Environ()
	if !postgres || os.Getenv("AMQP_URL") == "" {
		fmt.Fprintln(os.Stderr, "Starting a private RabbitMQ; set AMQP_URL to use your own.")
		node, err := testbroker.Start(booting)
		if err != nil {
			return exitOwnFailure, err
		}
		defer node.Close()
		fmt.Fprintf(os.Stderr, "RabbitMQ %s is listening on %s.\n", node.Version(), node.Addr())
		env = append(env, "AMQP_URL="+node.URL())
	}
	if postgres && os.Getenv("DATABASE_URL") == "" {
		fmt.Fprintln(os.Stderr, "Starting a private PostgreSQL; set DATABASE_URL to use your own.")
		server, err := testbroker.StartPostgres(booting)
		if err != nil {
			return exitOwnFailure, err
		}
		defer server.Close()
		env = append(env, "DATABASE_URL="+server.URL())
	}

	cmd := exec.CommandContext(terminated, argv[0], argv[1:]...)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.Env = env
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		return exitOwnFailure, err
	}
	return exitCode(cmd.ProcessState), nil
}

func exitCode(state *os.ProcessState) int {
	if status, ok := state.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return exitSignalBase + int(status.Signal())
	}
	return state.ExitCode()
}
