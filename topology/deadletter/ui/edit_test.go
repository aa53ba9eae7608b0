package ui_test

import (
	"net/http"
	"strings"
	"testing"
)

// editor puts one letter with this body, and returns the address at which to edit it.
func (w *world) editor(body string) string {
	msg := w.parked("a", "failed")
	msg.Body = []byte(body)
	w.put(msg)
	return w.get(w.at("")).link("a") + "&action=edit"
}

func TestAnEditKeepsTheBodysLineEnds(t *testing.T) {
	long := strings.Repeat("é\n", 300_000)
	for name, c := range map[string]struct{ body, typed, want string }{
		"LF":        {"\na\nb\n", "\r\na\r\nc\r\n", "\na\nc\n"},
		"CRLF":      {"a\r\nb", "a\r\nc", "a\r\nc"},
		"unchanged": {"a\nb", "a\r\nb", "a\nb"},
		"long":      {long, strings.ReplaceAll(long, "\n", "\r\n") + "!", long + "!"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			form := w.get(w.editor(c.body)).has(">\n" + c.body + "</textarea>")
			for range 2 { // sent twice, done once
				w.get(w.submit(form, "text", c.typed)).has("Replayed 1 dead letter.", "No dead letters")
			}
			w.Node.WaitDepth(t, w.Queue.Name, 1)
			if got := string(w.Node.Take(t, w.Queue.Name, 1)[0].Body); got != c.want {
				t.Errorf("replayed %.40q, want %.40q", got, c.want)
			}
		})
	}
}

func TestJSONIsIndentedForEditingOnlyOnRequest(t *testing.T) {
	w := newWorld(t)
	form := w.get(w.editor(`[1,2]`)).has(">\n[1,2]</textarea>")
	w.get(form.href("indent")).has(">\n[\n  1,\n  2\n]</textarea>").lacks(`id="indent"`)
}

func TestABodyThatABrowserWouldChangeIsNotOffered(t *testing.T) {
	for why, body := range map[string]string{"not text": "\x00\xff", "mix of line ends": "a\r\nb\nc", "up to 1 MiB": strings.Repeat("x", 1<<20+1)} {
		t.Run(why, func(t *testing.T) {
			w := newWorld(t)
			at := w.editor(body)
			w.get(strings.TrimSuffix(at, "&action=edit")).has(why).lacks(`id="edit"`)
			w.do(request(at, nil), http.StatusUnprocessableEntity).has(why).lacks("<textarea")
			w.do(request(at, map[string][]string{"change": {"x"}, "text": {"new"}}), http.StatusUnprocessableEntity).has(why)
		})
	}
}

func TestARefusedEditKeepsTheTextAndTheOriginal(t *testing.T) {
	w := newWorld(t)
	form := w.get(w.editor(`{"n":1}`))
	w.do(request(form.filled("text", "[1,\r\n2,]")), http.StatusUnprocessableEntity).has("line 2", "[1,\r\n2,]</textarea>")
	w.do(request(form.filled("text", strings.Repeat(" ", 1<<20)+"[3]")), http.StatusUnprocessableEntity).has("up to 1 MiB", " [3]</textarea>")
	w.do(request(form.filled("text", strings.Repeat("x", 9<<20))), http.StatusRequestEntityTooLarge).has("up to 1 MiB")
	w.do(request(form.filled()), http.StatusBadRequest)

	moved := w.do(request(form.filled("text", "[4]", "to", "no-such-queue")), http.StatusOK).has("does not exist", "[4]</textarea>")
	w.do(request(moved.filled("text", "[4]", "to", "no-such-queue")), http.StatusConflict).has("Nothing was replayed", "[4]</textarea>")

	w.confirm(w.get(w.at("&action=delete"))).has("Deleted 1 dead letter.")
	w.do(request(form.filled("text", "[5]")), http.StatusNotFound).has("no longer in the queue", "[5]</textarea>")
}
