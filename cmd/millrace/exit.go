package main

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace/internal/errtype"
)

// The exit codes are a promise to scripts.
const (
	exitFailed      = 1
	exitUsage       = 2
	exitUnconfirmed = 3
	exitUnhealthy   = 4
	exitUnchecked   = 5
	exitInterrupted = 130
	exitClosedPipe  = 141
)

// exitError is an error with an exit code of its own.
type exitError struct {
	error
	code int
}

func (e exitError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error {
	return exitError{fmt.Errorf(format, args...), exitUsage}
}

var (
	// password finds one in a URL that was put in the wrong place, and is quoted back.
	password = regexp.MustCompile(`(?i)((?:amqp|http)s?://[^:/\s]*:).*@`)

	// These two say nothing to an operator that the rest of the error does not.
	packagePrefix = regexp.MustCompile(`(?m)(^|: )(?:millrace|deadletter|doctor|topology|publisher|ui): `)
	brokerEcho    = regexp.MustCompile(`(?m): Exception \((?:404|312)\) Reason: "(?:NOT_FOUND - no queue '.*' in vhost '.*'|NO_ROUTE)"$`)
)

// exit reports err and returns the exit code.
func (a *app) exit(ctx context.Context, cmd *cobra.Command, err error) int {
	a.clearProgress()
	if err == nil {
		return 0
	}
	code := exitFailed
	if e, ok := errtype.As[exitError](err); ok {
		code = e.code
	}
	text := err.Error()
	switch {
	case ctx.Err() != nil:
		code = exitInterrupted
		if cause := context.Cause(ctx).Error(); text == cause || text == context.Canceled.Error() {
			text = "interrupted"
		}
	case errors.Is(err, syscall.EPIPE) && errors.Is(a.stdout.err, syscall.EPIPE):
		return exitClosedPipe
	case code == exitUsage:
		text += fmt.Sprintf("\nSee '%s --help'.", cmd.CommandPath())
	}
	prefix := "millrace: "
	for line := range strings.SplitSeq(forOperator(text), "\n") {
		a.notef("%s%s", prefix, line)
		prefix = "  "
	}
	return code
}

// forOperator takes from a library's message what only a programmer needs, and passwords.
func forOperator(text string) string {
	text = brokerEcho.ReplaceAllString(packagePrefix.ReplaceAllString(text, "$1"), "")
	return password.ReplaceAllString(text, "${1}xxxxx@")
}
