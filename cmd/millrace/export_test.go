package main

import (
	"bufio"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
	"golang.org/x/text/encoding/unicode"
)

func TestExportDeleteAndImportRestoreALetterExactly(t *testing.T) {
	w := newWorld(t)
	binary := w.parked("binary")
	binary.Body, binary.ContentType, binary.Priority = []byte{0, 0xff, 0x9b, '\n'}, "application/octet-stream", 3
	binary.Headers["typed"] = amqp.Table{"small": int16(-2), "large": int64(1) << 60, "bytes": []byte{0xfe}, "list": []any{true, 1.5}, "time": time.Unix(1e9, 0)}
	text := w.parked("text")
	text.Body = []byte(strings.Repeat("é\u202e\u009b<😀\r\n", 2000))
	w.put(binary, text)

	file := filepath.Join(t.TempDir(), "letters.jsonl")
	w.run(0, "dlq", "export", w.q, "-o", file).says("Exported 2")
	w.run(0, "dlq", "delete", w.q, "--yes")
	w.run(exitUsage, "dlq", "export", w.q, "-o", file).says("--force")
	w.run(exitFailed, "dlq", "export", w.q+"-missing", "-o", file, "--force")
	left, err := filepath.Glob(file + "*")
	must(t, err)
	equal(t, left, file)

	w.run(exitUnconfirmed, "dlq", "import", w.q, file)
	w.run(0, "dlq", "import", w.q, file, "--dry-run").says("Would import 2")
	equal(t, w.ids())
	w.typing("y\n").run(0, "dlq", "import", w.q, file).says("Imported 2")
	for i, got := range w.Node.Take(t, w.DLQ(), 2) {
		want := []amqp.Publishing{binary, text}[i]
		delete(got.Headers, "x-delivery-count")
		if !reflect.DeepEqual([]any{got.MessageId, got.Body, got.Headers, got.ContentType, got.Priority}, []any{want.MessageId, want.Body, want.Headers, want.ContentType, want.Priority}) {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}

func TestImportTakesWhatEditorsSave(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("é"), w.parked("😀"))
	export := w.run(0, "dlq", "export", w.q).stdout
	w.run(0, "dlq", "delete", w.q, "--yes")
	windows := strings.ReplaceAll(export, "\n", "\r\n")
	little, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	must(t, err)
	big, err := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(export)
	must(t, err)

	var want []string
	for _, saved := range []string{"\ufeff" + windows, little, big, "\n" + strings.ReplaceAll(export, "\n", "\n \n"), strings.TrimSpace(export)} {
		w.typing(saved).run(0, "dlq", "import", w.q, "--yes")
		want = append(want, "é", "😀")
	}
	w.typing(export).run(exitUnconfirmed, "dlq", "import", w.q, "-").says("--yes")
	w.typing(export+"\n{oops\n").run(exitFailed, "dlq", "import", w.q, "--yes").says("line 4", "nothing was imported")
	w.run(exitFailed, "dlq", "import", w.q, "--yes").says("is empty")
	equal(t, w.ids(), want...)
}

func TestAKilledExportDoesNotLookWhole(t *testing.T) {
	w := newWorld(t)
	w.fill(600) // more than a pipe holds
	cmd := w.command("dlq", "export", w.q)
	pipe, err := cmd.StdoutPipe()
	must(t, err)
	w.start(cmd)
	output := bufio.NewReader(pipe)
	_, err = output.Peek(1000)
	must(t, err)
	must(t, cmd.Process.Signal(os.Kill))
	cut, err := io.ReadAll(output)
	must(t, err)
	w.typing(string(cut)).run(exitFailed, "dlq", "import", w.q, "--dry-run").says("line ", "nothing was imported")
}
