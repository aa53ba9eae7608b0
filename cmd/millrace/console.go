package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/term"
)

// console is the only way to the terminal, and escapes all that passes. Results
// go to standard output; notes, questions and progress go to standard error.
type console struct {
	stdout   *output
	terminal bool // standard error is one

	progressAt    time.Time
	progressShown bool
}

func newConsole(ctx context.Context) *console {
	return &console{stdout: &output{ctx: ctx, to: os.Stdout}, terminal: isTerminal(os.Stderr), progressAt: time.Now()}
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

// printf writes one line of a result. After a failure it only repeats the error,
// so checking the last of several calls is enough.
func (c *console) printf(format string, args ...any) error {
	c.clearProgress()
	_, err := io.WriteString(c.stdout, escape(fmt.Sprintf(format, args...))+"\n")
	return err
}

func (c *console) printJSON(value any) error {
	c.clearProgress()
	encoder := json.NewEncoder(&lineWriter{use: func(line []byte) error {
		_, err := c.stdout.Write(append(escapeJSON(line), '\n'))
		return err
	}})
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// notef writes one line for the person.
func (c *console) notef(format string, args ...any) {
	c.clearProgress()
	fmt.Fprintln(os.Stderr, escape(fmt.Sprintf(format, args...)))
}

// progressf rewrites one line on a terminal, and elsewhere adds one every 2 s.
func (c *console) progressf(format string, args ...any) {
	switch {
	case c.terminal:
		fmt.Fprint(os.Stderr, "\r\x1b[K", escape(fmt.Sprintf(format, args...)))
		c.progressShown = true
	case time.Since(c.progressAt) >= 2*time.Second:
		c.progressAt = time.Now()
		c.notef(format, args...)
	}
}

func (c *console) clearProgress() {
	if c.progressShown {
		fmt.Fprint(os.Stderr, "\r\x1b[K")
		c.progressShown = false
	}
}

// output is a writer that an interrupt can leave, so that a pager which has stopped
// reading does not keep a pass from handing back. Its first error stays.
type output struct {
	ctx context.Context
	to  io.Writer
	err error
}

func (o *output) Write(p []byte) (n int, _ error) {
	if o.err == nil {
		p = bytes.Clone(p)
		n, o.err = await(o.ctx, time.Second, func() (int, error) { return o.to.Write(p) })
	}
	return n, o.err
}

// await runs a read or write that nothing can cancel, and gives it up a grace after
// ctx has ended. The process is then about to exit, which ends the goroutine.
func await[T any](ctx context.Context, grace time.Duration, call func() (T, error)) (zero T, _ error) {
	var value T
	done := make(chan error, 1)
	go func() {
		var err error
		value, err = call()
		done <- err
	}()
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
	}
	select {
	case err := <-done:
		return value, err
	case <-time.After(grace):
		return zero, context.Cause(ctx)
	}
}
