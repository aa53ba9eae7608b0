package main

import (
	"bufio"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/cause"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// useForeignQueue declares a queue as another framework would, and parks n letters in it.
func (w *world) useForeignQueue(kind string, n int) string {
	name := testbroker.Name(w.t)
	_, err := w.Node.Channel(w.t).QueueDeclare(name, true, false, false, false, amqp.Table{"x-queue-type": kind})
	must(w.t, err)
	msgs := make([]amqp.Publishing, n)
	for i := range msgs {
		msgs[i] = w.parked("a")
		msgs[i].Body = []byte(strings.Repeat("a", 200_000)) // more than a pipe holds
	}
	w.Node.Publish(w.t, "", name, msgs...)
	return name
}

func TestLettersThatVanishFailALook(t *testing.T) {
	w := newWorld(t)
	dlq := w.useForeignQueue("classic", 3)
	var stderr strings.Builder
	cmd := w.command("dlq", "show", "--dlq", dlq, "--json", "--limit", "3")
	cmd.Stderr = &stderr
	pipe, err := cmd.StdoutPipe()
	must(t, err)
	wait := w.start(cmd)
	_, err = bufio.NewReader(pipe).ReadString('\n')
	must(t, err)
	w.Node.SetPolicy(t, dlq, "^"+dlq+"$", map[string]any{"max-length": 1})
	_, err = io.Copy(io.Discard, pipe)
	must(t, err)
	equal(t, []int{wait()}, exitFailed)
	result{t: t, stderr: stderr.String()}.says("VANISHED from " + dlq).lacks("during a pass")
}

func TestALetterThatCannotBePutBackIsSaved(t *testing.T) {
	w := newWorld(t)
	dlq, user := w.useForeignQueue("quorum", 3), testbroker.Name(t)
	w.Node.AddUser(t, user, "secret")
	w.Node.SetPermissions(t, user, "/", testbroker.Permissions{Configure: ".*", Read: ".*", Write: "^$"})
	w.Node.SetPolicy(t, dlq, "^"+dlq+"$", map[string]any{"delivery-limit": 0})
	cmd := w.command("dlq", "stats", "--dlq", dlq, "--allow-foreign", "--url", w.Node.URLFor(user, "secret", "/"))
	cmd.Dir = t.TempDir()
	output, _ := cmd.CombinedOutput()
	equal(t, []int{cmd.ProcessState.ExitCode()}, exitFailed)
	files, err := filepath.Glob(filepath.Join(cmd.Dir, "*"))
	if err != nil || len(files) != 1 {
		t.Fatalf("%q, %v after:\n%s", files, err, output)
	}
	result{t: t, stderr: string(output)}.says(filepath.Base(files[0]), "millrace dlq import").lacks("No dead letters")
	w.run(0, "dlq", "import", w.q, files[0], "--yes").says("Imported")
}

func TestALibraryWarningIsPrintedOnce(t *testing.T) {
	w := newWorld(t)
	w.fill(1)
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusUnauthorized) }))
	defer api.Close()
	r := w.run(0, "dlq", "delete", w.q, "--yes", "--management-url", api.URL)
	equal(t, []int{strings.Count(r.stderr, "Warning: the management API")}, 1)
}

func TestStatsShowsWhereEachPanicWas(t *testing.T) {
	w := newWorld(t)
	for _, function := range []string{"Charge", "Refund"} {
		w.put(w.parked(function, millrace.HeaderFailureError, "panic: boom", millrace.HeaderFailureStack,
			"goroutine 7 [running]:\npanic({0x1, 0x2})\n\t/go/src/runtime/panic.go:860 +0x13a\nexample.com/billing."+function+"()\n\t/app/pay.go:41 +0x1d\n"))
	}
	w.run(0, "dlq", "stats", w.q).says("SITE", "billing.Charge", "billing.Refund")
}

func TestTheStartOfAFirstReleaseCauseChoosesAllThatItHad(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("a", millrace.HeaderFailureError, "HTTP status 503"), w.parked("b", millrace.HeaderFailureError, "HTTP status 401"), w.parked("c"))
	old := cause.Released(millrace.Failure{Reason: "exhausted", Category: "transient", Error: "HTTP status 503"})
	equal(t, w.ids("--cause", old[:5]), "a", "b")
}

func TestEveryLabelledErrorIsFoundByWhatTheTablesPrint(t *testing.T) {
	files, err := filepath.Glob("../../internal/cause/testdata/*.txt")
	if err != nil || len(files) == 0 {
		t.Fatal(files, err)
	}
	for _, file := range files {
		data, err := os.ReadFile(file)
		must(t, err)
		for line := range strings.Lines(string(data)) {
			var l deadletter.Letter
			if l.Error = strings.ReplaceAll(strings.TrimSpace(line), "⏎", "\n"); l.Error == "" || strings.HasPrefix(line, "//") {
				continue
			}
			for _, pasted := range []string{escape(clip(l.Error, errorWidth)), escape(clip(l.Pattern(), errorWidth)), l.Pattern()} {
				if !(deadletter.Filter{Error: pasted}).Matches(l) || !(deadletter.Filter{Cause: pasted}).Matches(l) {
					t.Errorf("%s misses %q", pasted, l.Error)
				}
			}
		}
	}
}
