package ui

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"unicode/utf8"

	"github.com/millrace-go/millrace/topology/deadletter"
)

const (
	maxEdit = 1 << 20

	// A form sends a line end as six bytes. What is left over lets a text that is too long be handed back.
	maxEditForm = 8 * maxEdit
)

type editView struct {
	ID, Target      string
	Letter          deadletter.Letter // zero if it could not be read again
	Text, Stored    string            // the body, and the form in which it is stored
	Indent          string            // the link that starts again from indented JSON
	Invisible       bool              // the text has characters that a browser hides or obeys
	Destinations    destinations
	Form            replayForm
	Refusal, Detail string
	Moved           bool
}

// original is a body that a browser can hand back unchanged.
type original struct {
	text, form string
	crlf       bool
}

func editable(l deadletter.Letter) (o original, _ error) {
	var isText bool
	o.text, o.form, isText = l.Text()
	pairs := strings.Count(o.text, "\r\n")
	o.crlf = pairs > 0
	switch {
	case l.BodyOmitted > 0:
		return o, errors.New("its body is not in the snapshot, and somebody holds the queue")
	case !isText || strings.ContainsRune(o.text, 0) || !utf8.ValidString(o.text):
		return o, fmt.Errorf("its body is not text (%s)", o.form)
	case len(o.text) > maxEdit:
		return o, fmt.Errorf("its body is %s as text, and the page edits up to 1 MiB", count(len(o.text), "byte"))
	case strings.Count(o.text, "\r") != pairs || o.crlf && strings.Count(o.text, "\n") != pairs:
		return o, errors.New("its body has a mix of line ends, which a browser would change")
	}
	return o, nil
}

// revise turns what a form sent into the new body, which is nil if nothing differs.
// A browser sends every line end as CRLF, whatever it was given.
func (o original) revise(typed string) ([]byte, error) {
	text := strings.ReplaceAll(typed, "\r\n", "\n")
	if o.crlf {
		text = strings.ReplaceAll(text, "\n", "\r\n")
	}
	switch {
	case text == o.text:
		return nil, nil
	case len(text) > maxEdit:
		return nil, fmt.Errorf("the new body is %s, and the page takes up to 1 MiB", count(len(text), "byte"))
	case !utf8.ValidString(text):
		return nil, errors.New("the new body is not UTF-8")
	}
	return append([]byte{}, text...), nil
}

// edit shows a letter's body in a form on GET, and replays the new one on POST.
func (h *handler) edit(w http.ResponseWriter, r *http.Request, s *selection) {
	if r.Method == http.MethodPost {
		h.replayEdit(w, r, s)
		return
	}
	l, _, err := h.findLetter(r.Context(), s, snapshotAge)
	if err != nil {
		h.failToRead(w, view{Selection: s}, err)
		return
	}
	o, err := editable(l)
	if err != nil {
		h.fail(w, s, problem{
			Status: http.StatusUnprocessableEntity, Title: "This dead letter cannot be edited here", Detail: err.Error(),
			Advice: "It can still be replayed as it is, or exported, changed and imported with the millrace command.",
		})
		return
	}
	query := r.URL.Query()
	v := editView{Letter: l, Text: o.text, Stored: o.form, Form: readReplayForm(query)}
	// Only on request, since the spaces are replayed, and a signature may cover the body.
	if pretty := indent(o.text); query.Has("indent") && len(pretty) <= maxEdit {
		v.Text = pretty
	} else if pretty != o.text && len(pretty) <= maxEdit {
		v.Indent = s.Link("action", actionEdit, "to", v.Form.To, "indent", "1")
	}
	h.showEditor(w, r, s, http.StatusOK, v)
}

func (h *handler) showEditor(w http.ResponseWriter, r *http.Request, s *selection, status int, v editView) {
	v.ID, v.Target = rand.Text(), s.Link("action", actionEdit, "to", v.Form.To)
	v.Invisible = visible(v.Text, "\r\n\t") != v.Text
	if v.Letter.Ref != "" {
		var p deadletter.Preview
		p.Add(v.Letter)
		v.Destinations = destinationsOf(r.Context(), s, &p, v.Form.To)
	}
	h.render(w, status, "edit", view{Title: "Edit and replay", Selection: s, Data: v})
}

// replayEdit hands the person's text back whenever it was not replayed.
func (h *handler) replayEdit(w http.ResponseWriter, r *http.Request, s *selection) {
	id := r.PostFormValue("change")
	if !isChangeID(id) || !r.PostForm.Has("text") {
		h.failUnconfirmed(w, s)
		return
	}
	v := editView{Text: r.PostFormValue("text")}
	v.Form, v.Moved = postedReplayForm(r)
	j, status, err := h.jobs.find(s, id), http.StatusConflict, error(nil)
	if j == nil {
		j, status, err = h.startEdit(r, s, id, &v)
	}
	if j != nil {
		<-j.ended
		p := j.progress()
		if p.Removed > 0 {
			redirect(w, j.link())
			return
		}
		if v.Refusal = cmp.Or(p.Stopped, errGone.Error()); p.Error != nil {
			v.Refusal, v.Detail = p.Error.Plain, p.Error.Detail
		}
	} else if err != nil {
		v.Refusal = err.Error()
	}
	h.showEditor(w, r, s, status, v)
}

// startEdit fills in v. It also returns the status for an edit that is not replayed.
func (h *handler) startEdit(r *http.Request, s *selection, id string, v *editView) (_ *job, status int, err error) {
	if v.Letter, _, err = h.findLetter(context.WithoutCancel(r.Context()), s, snapshotAge); err != nil {
		return nil, explain(err).Status, err
	}
	o, err := editable(v.Letter)
	if v.Stored = o.form; err != nil {
		return nil, http.StatusUnprocessableEntity, err
	}
	j := &job{id: id, action: actionReplay, on: s, previewed: 1, remote: r.RemoteAddr}
	if j.options, err = (replayForm{To: v.Form.To}).options(); err != nil {
		return nil, http.StatusBadRequest, err
	}
	if j.options.Body, err = o.revise(v.Text); j.options.Body != nil {
		err = v.Letter.CheckEdit(j.options.Body)
	}
	if err != nil {
		return nil, http.StatusUnprocessableEntity, err
	}
	if v.Moved {
		return nil, http.StatusOK, nil
	}
	var p deadletter.Preview
	p.Add(v.Letter)
	j, err = h.jobs.start(r.Context(), j, func(ctx context.Context, j *job) (deadletter.Pass, error) {
		pass, err := j.apply(ctx, p.Bind(deadletter.Filter{}))
		h.losses.note(s, pass, err)
		return pass, err
	})
	if err != nil {
		return nil, explain(err).Status, err
	}
	return j, http.StatusConflict, nil
}
