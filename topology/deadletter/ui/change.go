package ui

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/millrace-go/millrace/internal/choose"
	"github.com/millrace-go/millrace/topology/deadletter"
)

const (
	actionReplay = "replay"
	actionDelete = "delete"
	actionEdit   = "edit"
	actionStop   = "stop"

	maxChangeID = 64
	manyLetters = 1000 // a change of more shows its progress
)

var (
	errPreviewStale = errors.New("the queue has changed since the preview, so nothing was done: preview it again")
	errSeveral      = errors.New("these dead letters failed in several work queues: delete those of one, or tick the box to delete them all")
)

// change asks about a change on GET, and makes it on POST.
func (h *handler) change(w http.ResponseWriter, r *http.Request, s *selection) {
	query := r.URL.Query()
	switch action, err := cmp.Or(query.Get("action"), query.Get("confirm")), checkForChange(query); {
	case action == actionStop:
		h.stop(w, r, s)
	case err != nil:
		h.fail(w, s, problem{Status: http.StatusBadRequest, Title: "Nothing was changed", Advice: line(sentence(err.Error()))})
	case action == actionEdit && len(s.Values["ref"]) == 1:
		h.edit(w, r, s)
	case action != actionReplay && action != actionDelete:
		h.fail(w, s, problem{Status: http.StatusBadRequest, Title: "No such action", Advice: "Dead letters can be replayed or deleted, and one at a time can be edited."})
	case r.Method == http.MethodPost:
		h.confirm(w, r, s, action)
	default:
		h.preview(w, r, s, previewView{Action: action, Form: readReplayForm(query)})
	}
}

// confirmation is what a preview's form says of the letters that it showed.
type confirmation struct {
	id, digest string // the first release's forms have no digest
	count      int
	newest     time.Time
	several    bool // those of several work queues may be deleted
}

func readConfirmation(r *http.Request) (c confirmation, ok bool) {
	var badCount, badTime error
	c.id, c.digest = r.PostFormValue("change"), r.PostFormValue("digest")
	c.several = r.PostFormValue("several") == "1"
	c.count, badCount = strconv.Atoi(r.PostFormValue("count"))
	c.newest, badTime = time.Parse(time.RFC3339, r.PostFormValue("newest"))
	return c, isChangeID(c.id) && badCount == nil && c.count > 0 && badTime == nil
}

func isChangeID(id string) bool { return id != "" && len(id) <= maxChangeID }

func (h *handler) failUnconfirmed(w http.ResponseWriter, s *selection) {
	h.fail(w, s, problem{Status: http.StatusBadRequest, Title: "Nothing was changed", Advice: "A change has to be confirmed from its preview."})
}

// confirm keeps a change to the letters that its preview showed, and makes it once.
func (h *handler) confirm(w http.ResponseWriter, r *http.Request, s *selection, action string) {
	shown, ok := readConfirmation(r)
	if !ok {
		h.failUnconfirmed(w, s)
		return
	}
	c, err := s.choose(action == actionDelete)
	if err != nil {
		h.refuseFilter(w, s, err)
		return
	}
	p := h.previews.find(s, shown.id)
	j := &job{id: shown.id, action: action, on: s, previewed: shown.count, remote: r.RemoteAddr}
	if p != nil && p.needsConsent(action) && !shown.several && h.jobs.find(s, j.id) == nil {
		h.ask(w, r, p, previewView{Action: action, Refusal: errSeveral.Error()})
		return
	}
	if action == actionReplay && h.jobs.find(s, j.id) == nil {
		v := previewView{Action: action}
		v.Form, v.Moved = postedReplayForm(r)
		if j.options, err = v.Form.options(); err != nil {
			v.Refusal = err.Error()
		}
		if again := v.Moved || v.Refusal != "" || r.PostForm.Has("check"); again && p != nil {
			h.ask(w, r, p, v)
			return
		} else if again {
			h.preview(w, r, s, v)
			return
		}
		if r.PostForm.Has("trial") {
			j.trial, j.previewed = &trial{}, min(shown.count, trialSize)
		}
	}
	j, err = h.jobs.start(r.Context(), j, func(ctx context.Context, j *job) (deadletter.Pass, error) {
		pass, err := h.applyShown(ctx, j, c, p, shown)
		h.losses.note(s, pass, err)
		return pass, err
	})
	if err != nil {
		h.fail(w, s, explain(err))
		return
	}
	// Scripts follow the redirect and expect the end. Only the button asks to watch.
	if j.options.Pace.Rate == 0 && (j.previewed <= manyLetters || !r.PostForm.Has("watch")) {
		<-j.ended
	}
	redirect(w, j.link())
}

// postedReplayForm also tells whether the form names another destination than its
// address, which has the one that was checked and shown.
func postedReplayForm(r *http.Request) (form replayForm, moved bool) {
	form, checked := readReplayForm(r.Form), readReplayForm(r.URL.Query())
	return form, form.To != checked.To
}

func (h *handler) applyShown(ctx context.Context, j *job, c *choose.Choice, p *preview, shown confirmation) (deadletter.Pass, error) {
	if p == nil {
		var err error
		if p, err = recall(ctx, j.on, c, shown); err != nil || p.Count() == 0 {
			return p.look.Pass, err
		}
		h.previews.keep(p)
	}
	if p.needsConsent(j.action) && !shown.several {
		return deadletter.Pass{}, errSeveral
	}
	letters := &p.Preview
	if j.trial != nil {
		*j.trial, letters = p.trial, &p.trial.Preview
		j.trial.newest = p.newest
	}
	f := letters.Bind(c.Filter)
	f.Limit = min(letters.Count(), j.previewed)
	if f.Limit == 0 { // which would choose all
		return deadletter.Pass{}, nil
	}
	return j.apply(ctx, f)
}

// recall makes a preview again that another replica showed, or this one before it
// restarted: no more letters than it counted, and none that failed later than those.
func recall(ctx context.Context, s *selection, c *choose.Choice, shown confirmation) (p *preview, err error) {
	p = newPreview(s, c)
	p.id = shown.id
	p.look.Pass, err = c.Each(ctx, s.Queue, func(l deadletter.Letter) error {
		if p.Count() < shown.count && !l.Last.After(shown.newest) {
			p.add(l)
		}
		return nil
	})
	if err == nil && shown.digest != "" && shown.digest != p.digest() {
		err = errPreviewStale
	}
	return p, err
}
