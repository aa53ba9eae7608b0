package router_test

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

// With this variable set, the test binary is a worker: a process that can die.
const workerVariable = "MILLRACE_TEST_WORKER"

type workerSpec struct {
	URLs    []string
	Queues  []topology.Queue
	Workers int
	Ack     router.AckMode
	Breaker bool
	Work    time.Duration // a handler takes up to this long
	Ledger  string        // the file that gets the id of each handled message

	// With Keys an id ends in "-<key>-<number>". Order keeps each key in order.
	Keys, Order bool

	Timeout time.Duration
	Drain   time.Duration
	Tracing millrace.CrashTracing
	Journal journal // optional
	Program string  // default: the test binary
}

// runWorker treats a message as the first word of its id says. It ends when its
// standard input does.
func runWorker(encoded string) {
	var spec workerSpec
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	check(json.Unmarshal([]byte(encoded), &spec))
	ledger, err := os.OpenFile(spec.Ledger, os.O_APPEND|os.O_WRONLY, 0)
	check(err)
	logger := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	r, err := router.New(router.Config{
		Connection: millrace.Connection{URLs: spec.URLs}, Logger: logger, DrainTimeout: spec.Drain,
		OnEvent: func(e millrace.Event) { check(spec.Journal.add(string(e.Kind), e.MessageID)) },
	})
	check(err)
	for _, queue := range spec.Queues {
		c := router.Consumer{Queue: queue, Workers: spec.Workers, Ack: spec.Ack, Timeout: spec.Timeout, CrashTracing: spec.Tracing}
		if spec.Order {
			c.Order = byKey()
		}
		if spec.Breaker {
			c.Breaker = &middleware.BreakerConfig{}
		}
		check(r.Handle(c, func(msg *message.Message) error {
			check(spec.Journal.add("started", msg.UUID))
			time.Sleep(rand.N(spec.Work + 1))
			switch kind, _, _ := strings.Cut(msg.UUID, "-"); {
			case kind == "exit", kind == "once" && spec.Journal.count("started", msg.UUID) == 1:
				os.Exit(exitKilled)
			case kind == "long":
				for spec.Journal.count("released", msg.UUID) == 0 {
					if !backoff.Sleep(msg.Context(), 20*time.Millisecond) {
						return msg.Context().Err()
					}
				}
			case kind == "overflow":
				debug.SetMaxStack(1 << 20)
				return fmt.Errorf("survived at depth %d", overflow(0))
			case kind == "random" && rand.N(10) == 0, spec.Keys && msg.Context().Err() != nil:
				return errFlaky
			case kind == "bad", kind == "flaky" && middleware.Attempt(msg) == 1:
				return errFlaky
			}
			_, err := fmt.Fprintln(ledger, msg.UUID)
			return err
		}))
	}
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		stop()
	}()
	err = r.Run(ctx)
	if _, cutShort := errtype.As[*millrace.DrainError](err); !cutShort || spec.Drain == 0 {
		check(err)
	}
	os.Exit(0)
}

const exitKilled = 3

func overflow(depth int) int {
	if depth < 0 {
		return 0
	}
	return overflow(depth+1) + 1
}

// supervisor restarts a worker whenever it dies.
type supervisor struct {
	t       *testing.T
	program string
	done    chan struct{}

	mu      sync.Mutex
	process *os.Process
	stdin   io.Closer
	stopped bool
	deaths  int
}

func supervise(t *testing.T, spec workerSpec) *supervisor {
	encoded, err := json.Marshal(spec)
	must(t, err)
	s := &supervisor{t: t, program: cmp.Or(spec.Program, os.Args[0]), done: make(chan struct{})}
	go func() {
		defer close(s.done)
		for restarts := 0; restarts < 200; restarts++ {
			if !s.runOnce(string(encoded)) {
				return
			}
		}
		t.Error("the worker keeps dying")
	}()
	t.Cleanup(func() { s.stop() })
	return s
}

func (s *supervisor) runOnce(spec string) (again bool) {
	var stderr bytes.Buffer
	cmd := exec.Command(s.program)
	cmd.Env, cmd.Stderr = append(os.Environ(), workerVariable+"="+spec, "GORACE=halt_on_error=1 atexit_sleep_ms=0"), &stderr
	s.mu.Lock()
	if s.stopped {
		s.mu.Unlock()
		return false
	}
	stdin, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	s.process, s.stdin = cmd.Process, stdin
	s.mu.Unlock()
	if err == nil {
		err = cmd.Wait()
	}
	if s.t.Failed() {
		lines := slices.DeleteFunc(strings.Split(stderr.String(), "\n"), func(line string) bool { return strings.Contains(line, "millrace: parked") })
		s.t.Logf("the worker's log ends:\n%s", strings.Join(lines[max(len(lines)-20, 0):], "\n"))
	}
	if err == nil {
		return true
	}
	if code := cmd.ProcessState.ExitCode(); code != exitKilled && code != -1 && !strings.Contains(stderr.String(), "stack overflow") {
		s.t.Errorf("the worker failed: %v\n%s", err, &stderr)
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.deaths++
	return true
}

// deploy shuts the running worker down in good order. The next one then starts.
func (s *supervisor) deploy() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.stdin.Close(); !errors.Is(err, os.ErrClosed) { // it is between two lives
		must(s.t, err)
	}
}

// kill ends the running worker as kill -9 does. The next one then starts.
func (s *supervisor) kill() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.process.Kill(); !errors.Is(err, os.ErrProcessDone) {
		must(s.t, err)
	}
}

// stop drains the worker, and returns how often it died.
func (s *supervisor) stop() int {
	s.mu.Lock()
	if s.stopped = true; s.stdin != nil {
		s.stdin.Close()
	}
	s.mu.Unlock()
	<-s.done
	return s.deaths
}

func newLedger(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "ledger")
	must(t, os.WriteFile(path, nil, 0o600))
	return path
}

// readLedger counts the times that each message was handled.
func readLedger(t *testing.T, path string) map[string]int {
	text, err := os.ReadFile(path)
	must(t, err)
	handled := map[string]int{}
	for id := range strings.FieldsSeq(string(text)) {
		handled[id]++
	}
	return handled
}

// journal is a file that tells what happened to messages, across a worker's
// deaths. A line has an event's kind, "started" or "released", and an id.
type journal string

func (j journal) add(what, id string) error {
	if j == "" {
		return nil
	}
	file, err := os.OpenFile(string(j), os.O_APPEND|os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = fmt.Fprintln(file, what, id)
	return err
}

func (j journal) count(what, id string) int {
	text, _ := os.ReadFile(string(j)) // no file counts as an empty one
	return strings.Count(string(text), what+" "+id+"\n")
}

// service is a supervised worker with two queues: one for long jobs, which run
// until they are released, and one for the rest.
type service struct {
	*supervisor
	journal
	jobs, other *testrig.Rig
}

// startService makes the test parallel. A solitary run lasts a second at most.
func startService(t *testing.T, timeout time.Duration) *service {
	jobs := testrig.New(t)
	s := &service{journal: journal(newLedger(t)), jobs: jobs, other: testrig.On(t, jobs.Node)}
	s.jobs.Declare()
	s.other.Declare()
	s.supervisor = supervise(t, workerSpec{
		URLs: jobs.Config.Connection.URLs, Queues: []topology.Queue{s.jobs.Queue, s.other.Queue}, Ledger: newLedger(t), Journal: s.journal,
		Timeout: timeout, Drain: 50 * time.Millisecond, Tracing: millrace.CrashTracing{Solitude: time.Second},
	})
	return s
}

// await waits until the journal has the line n times. A parked message fails the test.
func (s *service) await(limit time.Duration, what, id string, n int) {
	s.t.Helper()
	testbroker.Within(s.t, limit, fmt.Sprintf("%s to have %s %d times", id, what, n), func() bool {
		return s.count(what, id) >= n || s.count("parked", id) > 0
	})
	if s.count("parked", id) > 0 {
		s.t.Fatalf("%s was parked after %d runs", id, s.count("started", id))
	}
}

// finish lets a long job end, and waits until it has.
func (s *service) finish(id string) {
	s.t.Helper()
	before := s.count("processed", id)
	must(s.t, s.add("released", id))
	s.await(testbroker.Patience, "processed", id, before+1)
}
