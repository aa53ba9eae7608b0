package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
)

// maxEdit is the largest body that RabbitMQ takes by default, in any version.
const maxEdit = 128 << 20

// edited is a person's edit of a body, which is not lost unless it was sent.
type edited struct {
	original string
	body     []byte
	sent     bool

	path  string // of the file that the command made for it, if any
	piped bool
}

// load reads the edit from a file, or from standard input.
func (e *edited) load(ctx context.Context, path string) (err error) {
	if e.piped = path == "-"; e.piped && isTerminal(os.Stdin) {
		return usagef("--body-file - reads standard input: pipe the body in, or leave the flag out to use an editor")
	}
	e.body, err = await(ctx, 0, func() ([]byte, error) {
		if e.piped {
			return readEdit(os.Stdin)
		}
		return readEditFile(path)
	})
	if err != nil {
		return fmt.Errorf("--body-file: %w", err)
	}
	return nil
}

func readEditFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return readEdit(f)
}

func readEdit(from io.Reader) ([]byte, error) {
	body, err := io.ReadAll(io.LimitReader(from, maxEdit+1))
	if len(body) > maxEdit {
		return nil, fmt.Errorf("the body is larger than %d MiB", maxEdit>>20)
	}
	return body, err
}

// takeOver notes the text that the edit replaces, and drops a byte-order mark that only the edit has.
func (e *edited) takeOver(original string) {
	const mark = "\ufeff"
	if e.original = original; !strings.HasPrefix(original, mark) {
		e.body = bytes.TrimPrefix(e.body, []byte(mark))
	}
}

// create puts text in a file that only its owner can read.
func (e *edited) create(text string, isJSON bool) error {
	pattern := "millrace-edit-*.txt"
	if isJSON {
		pattern = "millrace-edit-*.json"
	}
	f, err := os.CreateTemp("", pattern)
	if err != nil {
		return fmt.Errorf("making a file for the edit: %w", err)
	}
	_, err = f.WriteString(text)
	if err = errors.Join(err, f.Close()); err != nil {
		_ = os.Remove(f.Name())
		return fmt.Errorf("making a file for the edit: %w", err)
	}
	e.path, e.original, e.body = f.Name(), text, []byte(text)
	return nil
}

func findEditor() (string, error) {
	editor := cmp.Or(strings.TrimSpace(os.Getenv("VISUAL")), strings.TrimSpace(os.Getenv("EDITOR")))
	switch {
	case editor != "":
		return editor, nil
	case !isTerminal(os.Stdin):
		return "", usagef("there is no terminal for an editor: give the new body with --body-file, or set VISUAL or EDITOR")
	case runtime.GOOS == "windows":
		return "notepad", nil
	}
	return "vi", nil
}

// openIn waits for the editor, which may have arguments, and reads what it saved.
func (e *edited) openIn(ctx context.Context, editor string) error {
	args := []string{"sh", "-c", editor + ` "$1"`, "sh"}
	if _, err := exec.LookPath(editor); err == nil { // a path may have spaces
		args = []string{editor}
	} else if runtime.GOOS == "windows" {
		args = strings.Fields(editor)
	}
	// An interrupt does not end the editor, which may have text that is not saved yet.
	cmd := exec.CommandContext(context.WithoutCancel(ctx), args[0], append(args[1:], e.path)...) //nolint:gosec // the person's own editor
	cmd.Stdout, cmd.Stderr = os.Stderr, os.Stderr                                                // standard output is for the result
	if isTerminal(os.Stdin) {
		cmd.Stdin = os.Stdin // else it has the answer to the question
	}
	failure := cmd.Run()
	body, err := readEditFile(e.path)
	if err != nil {
		e.body = nil
		return fmt.Errorf("reading the edit: %w", err)
	}
	e.body = body
	e.takeOver(e.original)
	e.dropLineEnds()
	if failure = cmp.Or(context.Cause(ctx), failure); failure != nil {
		return fmt.Errorf("the editor (%s) did not finish, so nothing was changed: %w", editor, failure)
	}
	return nil
}

// dropLineEnds undoes what editors do by themselves.
func (e *edited) dropLineEnds() {
	if !strings.Contains(e.original, "\r") {
		e.body = bytes.ReplaceAll(e.body, []byte("\r\n"), []byte("\n"))
	}
	if !strings.HasSuffix(e.original, "\n") {
		e.body = bytes.TrimSuffix(e.body, []byte("\n"))
	}
}

func (e *edited) isWorthKeeping() bool {
	body := strings.TrimSpace(string(e.body))
	return !e.sent && body != "" && body != strings.TrimSpace(e.original)
}

// keep leaves an edit that was not sent in a file, and says where. It removes any other.
func (e *edited) keep() (note string) {
	switch unread := e.path != "" && e.body == nil; {
	case !unread && !e.isWorthKeeping():
		if e.path != "" {
			_ = os.Remove(e.path) // it is only its owner's
		}
		return ""
	case e.piped:
		if err := e.create(string(e.body), false); err != nil {
			return "The edit could not be kept: " + err.Error()
		}
	case e.path == "": // it is in the person's own file
		return ""
	}
	return fmt.Sprintf("The edit is kept: to use it, add --body-file %s", e.path)
}
