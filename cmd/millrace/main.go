// Millrace is the operator's command: it shows why messages were parked, replays,
// deletes, exports and imports them, checks queues, publishes and declares.
//
// Run "millrace help", or see docs/command.md.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
)

func main() { os.Exit(run(os.Args[1:])) }

func run(args []string) int {
	// A closed pipe must be a failed write, so that the pass still hands back.
	signal.Ignore(syscall.SIGPIPE)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	defer context.AfterFunc(ctx, stop)() // a second signal kills

	a := &app{console: newConsole(ctx)}
	root := a.rootCommand()
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(ctx)
	return a.exit(ctx, cmd, err)
}
