package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology"
)

func (w *world) parkedJSON(id, body string, headers ...string) amqp.Publishing {
	letter := w.parked(id, headers...)
	letter.Body, letter.ContentType = []byte(body), "application/json"
	return letter
}

// edit runs "dlq edit" with a shell script for an editor, and returns the files that it left too.
func (w *world) edit(code int, script, stdin string, args ...string) (_ result, kept []string) {
	w.t.Helper()
	editor, tmp := filepath.Join(w.t.TempDir(), "my editor"), w.t.TempDir()
	must(w.t, os.WriteFile(editor, []byte(script), 0o600))
	var stdout, stderr bytes.Buffer
	cmd := w.command(append([]string{"dlq", "edit", w.q}, args...)...)
	cmd.Env = append(cmd.Env, "VISUAL=sh '"+editor+"'", "EDITOR=false", "TMPDIR="+tmp)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState.ExitCode() != code {
		w.t.Fatalf("%q: %v, want exit code %d\n%s%s", args, err, code, &stdout, &stderr)
	}
	r := result{w.t, stdout.String(), stderr.String()}
	paths, err := filepath.Glob(filepath.Join(tmp, "millrace-edit-*"))
	must(w.t, err)
	for _, path := range paths {
		text, err := os.ReadFile(path)
		must(w.t, err)
		r.says("--body-file " + path)
		kept = append(kept, strings.TrimSpace(string(text)))
	}
	return r, kept
}

func saves(text string) string { return "echo '" + text + `' > "$1"` }

func TestAnEditIsShownAndReplayedAndHoldsNoLockMeanwhile(t *testing.T) {
	w := newWorld(t)
	w.put(w.parkedJSON("order", `{"id":7,"amount":"12"}`), w.parked("other"))
	script := `grep -q '"amount":"12"' "$1" && '` + binary + "' dlq delete " + w.q + " --id other --yes && " + saves(`{"id":7,"amount":12}`)

	r, kept := w.edit(0, script, "y\n", "order")
	r.says(`- "amount": "12" + "amount": 12`, "Replay the edited message to "+w.q+"?", "Edited and replayed 1 dead letter.")
	equal(t, kept)
	equal(t, []string{string(w.Node.Take(t, w.q, 1)[0].Body)}, `{"id":7,"amount":12}`)
	equal(t, w.ids())
}

func TestAnEditThatIsNotSentChangesNothingAndIsNotLost(t *testing.T) {
	w := newWorld(t)
	full := testrig.On(t, w.Node)
	full.Queue.Type, full.Queue.MaxLength = topology.Classic, 1
	full.Declare()
	full.Send("first")
	w.put(w.parkedJSON("order", `{"n":1}`), w.parked("twin"), w.parked("twin", "tenant", "b"), w.parked("homeless", millrace.HeaderWorkQueue, "gone"))
	picture := w.parked("picture")
	picture.Body = []byte{0xff, 0xd8, 0xff, 0}
	w.put(picture)
	const fixed = `{"n":2}`

	for _, c := range []struct {
		code                      int
		script, stdin, args, says string
		kept                      []string
	}{
		{exitFailed, "true", "", "order --yes", "unchanged", nil},
		{exitFailed, saves(""), "", "order --yes", "empty", nil},
		{exitFailed, saves(`{"n":2,}`), "", "order --yes", "not JSON: line 1, column 8", []string{`{"n":2,}`}},
		{exitFailed, saves(fixed) + "; exit 1", "", "order --yes", "did not finish", []string{fixed}},
		{exitUnconfirmed, saves(fixed), "n\n", "order", "not confirmed", []string{fixed}},
		{0, saves(fixed), "", "order --dry-run", "Nothing was changed", []string{fixed}},
		{exitFailed, saves(fixed), "", "order --yes --to " + full.Queue.Name, "refused", []string{fixed}},
		{exitFailed, saves(fixed), "", "order --yes --to no-such-queue", "no queue", nil},
		{exitFailed, saves(fixed), "", "homeless --yes --all-queues", "does not exist", nil},
		{exitFailed, saves(fixed), "", "twin --yes", "2 dead letters match", nil},
		{exitFailed, saves(fixed), "", "picture --yes", "not text", nil},
		{exitFailed, "", fixed, "absent --yes --body-file -", "no match", []string{fixed}},
		{exitUnconfirmed, "", fixed, "order --body-file -", "--yes", []string{fixed}},
		{exitFailed, "", "", "order --yes --body-file no-such-file", "no such file", nil},
	} {
		r, kept := w.edit(c.code, c.script, c.stdin, strings.Fields(c.args)...)
		r.says(c.says)
		equal(t, kept, c.kept...)
	}
	equal(t, w.ids("--all-queues"), "order", "twin", "twin", "homeless", "picture")
	equal(t, []int{w.Node.Depth(t, w.q)}, 0)
}

func TestAnEditOfALetterThatHasGoneMeanwhileIsKept(t *testing.T) {
	w := newWorld(t)
	w.fill(1)
	r, kept := w.edit(exitFailed, "'"+binary+"' dlq delete "+w.q+" --yes && "+saves("fixed"), "", "0", "--yes")
	r.says("replayed or deleted meanwhile")
	equal(t, kept, "fixed")
}

func TestAnEditCanComeFromAFileAndGoToAnotherQueue(t *testing.T) {
	w := newWorld(t)
	other, file := w.anotherService(), filepath.Join(t.TempDir(), "fixed.json")
	w.put(w.parkedJSON("order", `{"n":1`))
	must(t, os.WriteFile(file, []byte("\ufeff"+`{"n":1}`), 0o600))

	o := w.run(0, "dlq", "edit", w.q, "order", "--body-file", file, "--to", other, "--yes", "--json").objects()[0]
	equal(t, []any{o["action"], o["changed"]}, "edit", 1.0)
	equal(t, []string{string(w.Node.Take(t, other, 1)[0].Body)}, `{"n":1}`)
}

func TestADiffShowsEachChangeInBoundedRoom(t *testing.T) {
	equal(t, diff("a\nb\nc\nd\ne\nf\ng", "a\nb\nc\nd\nE\nf\nx\ng"), "  …", "  c", "  d", "- e", "+ E", "  f", "+ x", "  g")
	equal(t, diff(`{"a": 1}`, `{"a":1}`), `- {"a": 1}`, `+ {"a":1}`)
	long := strings.Repeat("é", 5000)
	equal(t, diff(long+"old", long+"new"), "- …"+long[:40]+"old", "+ …"+long[:40]+"new")
	if rows := diff(strings.Repeat("a\n", 50_000), strings.Repeat("b\n", 50_000)); rows[len(rows)-1] != "and 99800 more changed lines" {
		t.Errorf("%d rows, the last %q", len(rows), rows[len(rows)-1])
	}
}
