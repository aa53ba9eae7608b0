package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
)

// binary is the built command. It stays in the ignored bin folder, so that a later
// run need not link it again.
var binary string

func TestMain(m *testing.M) {
	binary, _ = filepath.Abs("../../bin/test/millrace")
	if out, err := exec.Command("go", "build", "-buildvcs=false", "-o", binary, ".").CombinedOutput(); err != nil {
		fmt.Fprintf(os.Stderr, "building the command: %v\n%s", err, out)
		os.Exit(1)
	}
	testbroker.Main(m)
}

var must = testrig.Must

// shell runs the command with AMQP_URL set to url, whatever the test's own is.
type shell struct {
	t     *testing.T
	url   string
	stdin string
}

type result struct {
	t              *testing.T
	stdout, stderr string
}

func (s shell) command(args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(s.t.Context(), testbroker.Patience)
	s.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.Env = append(os.Environ(), "AMQP_URL="+s.url, tokenVariable+"=", managementVariable+"=")
	return cmd
}

func (s shell) typing(text string) shell {
	s.stdin = text
	return s
}

// run fails the test unless the command exits with code.
func (s shell) run(code int, args ...string) result {
	s.t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := s.command(args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(s.stdin), &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState.ExitCode() != code {
		s.t.Fatalf("%q: %v, want exit code %d\n%s%s", args, err, code, &stdout, &stderr)
	}
	return result{s.t, stdout.String(), stderr.String()}
}

// start runs cmd in the background. The function waits, and returns the exit code.
func (s shell) start(cmd *exec.Cmd) func() int {
	must(s.t, cmd.Start())
	wait := func() int {
		_ = cmd.Wait()
		return cmd.ProcessState.ExitCode()
	}
	s.t.Cleanup(func() { wait() })
	return wait
}

// says checks both streams, taking any run of white space for one space.
func (r result) says(texts ...string) result {
	r.t.Helper()
	all := strings.Join(strings.Fields(r.stdout+r.stderr), " ")
	for _, text := range texts {
		if !strings.Contains(all, text) {
			r.t.Fatalf("no %q in:\n%s%s", text, r.stdout, r.stderr)
		}
	}
	return r
}

func (r result) lacks(text string) {
	r.t.Helper()
	if strings.Contains(r.stdout+r.stderr, text) {
		r.t.Fatalf("%q in:\n%s%s", text, r.stdout, r.stderr)
	}
}

func (r result) objects() (objects []map[string]any) {
	r.t.Helper()
	for line := range strings.Lines(r.stdout) {
		var object map[string]any
		must(r.t, json.Unmarshal([]byte(line), &object))
		objects = append(objects, object)
	}
	return objects
}

// world is a declared queue, q, and a shell on its broker.
type world struct {
	*testrig.Rig
	shell
	q string
}

func newWorld(t *testing.T) *world {
	rig := testrig.New(t)
	rig.Declare()
	return &world{Rig: rig, shell: shell{t: t, url: rig.Node.URL()}, q: rig.Queue.Name}
}

// parked is a dead letter as the middleware makes it, with these headers changed.
func (w *world) parked(id string, headers ...string) amqp.Publishing {
	table := amqp.Table{
		millrace.HeaderWorkQueue: w.q, millrace.HeaderFailureReason: "exhausted", millrace.HeaderFailureCategory: "transient",
		millrace.HeaderFailureError: "order " + id + " timed out", millrace.HeaderLastFailure: "2020-01-02T00:00:00Z",
	}
	for pair := range slices.Chunk(headers, 2) {
		table[pair[0]] = pair[1]
	}
	return amqp.Publishing{MessageId: id, Body: []byte(id), Headers: table, DeliveryMode: amqp.Persistent}
}

func (w *world) put(msgs ...amqp.Publishing) { w.Node.Publish(w.t, "", w.DLQ(), msgs...) }

// fill parks "0" to "n-1".
func (w *world) fill(n int) []string {
	ids := testrig.Numbers("", n)
	msgs := make([]amqp.Publishing, n)
	for i, id := range ids {
		msgs[i] = w.parked(id)
	}
	w.put(msgs...)
	return ids
}

func (w *world) ids(flags ...string) (ids []string) {
	w.t.Helper()
	for _, object := range w.run(0, append([]string{"dlq", "list", w.q, "--json"}, flags...)...).objects() {
		ids = append(ids, object["id"].(string))
	}
	return ids
}

func equal[T comparable](t *testing.T, got []T, want ...T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}
