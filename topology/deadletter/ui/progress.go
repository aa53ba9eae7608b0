package ui

import (
	"net/http"
	"time"
)

// stopWait is how long the answer to Stop waits for the job to hand back what it holds.
const stopWait = 5 * time.Second

// result is a job that has ended, and the ways on from it.
type result struct {
	progress
	Trial *trialResult
	Rest  int    // letters of its preview that it did not take
	GoOn  string // the link to their preview
}

// resultOf is nil while j runs.
func (h *handler) resultOf(j *job) *result {
	r := &result{progress: j.progress()}
	if !r.Ended {
		return nil
	}
	cutShort := j.trial != nil || r.Stopped != "" || r.Returning
	if p := h.previews.find(j.on, j.id); p != nil && cutShort && !h.config.ReadOnly {
		form := formOf(j.options)
		r.Rest = p.Count() - r.Removed
		r.GoOn = j.on.Link("action", j.action, "after", j.id, "since", "", "until", "", "to", form.To, "rate", form.Rate, "returns", form.Returns)
	}
	return r
}

// watch shows a job while it runs. Only a frame within the page reloads, since a
// reload between the press and the release of Stop would swallow the click.
func (h *handler) watch(w http.ResponseWriter, r *http.Request, s *selection) {
	query := r.URL.Query()
	j := h.jobs.find(s, query.Get("job"))
	switch {
	case query.Has("frame"):
		h.meter(w, j)
	case j == nil:
		h.failUnknownJob(w, s)
	case j.hasEnded():
		redirect(w, j.on.Fresh("done", j.id))
	default:
		w.Header().Set("Content-Security-Policy", framingPolicy)
		h.render(w, http.StatusOK, "progress", view{Title: "Progress", Selection: s, watched: j, Data: j.progress()})
	}
}

func (h *handler) meter(w http.ResponseWriter, j *job) {
	w.Header().Set("Content-Security-Policy", framedPolicy)
	if j == nil {
		w.Header().Set("Refresh", "5") // another replica may have it
		h.render(w, http.StatusNotFound, "meter", view{})
		return
	}
	p := j.progress()
	if !p.Ended {
		w.Header().Set("Refresh", "1")
	}
	h.render(w, http.StatusOK, "meter", view{watched: j, Data: p})
}

func (h *handler) stop(w http.ResponseWriter, r *http.Request, s *selection) {
	j := h.jobs.find(s, r.URL.Query().Get("job"))
	if j == nil {
		h.failUnknownJob(w, s)
		return
	}
	if r.Method == http.MethodPost && !j.hasEnded() {
		h.config.Logger.InfoContext(r.Context(), "millrace: a visitor stopped a change from the page", "action", j.action, "queue", s.Name(), "remote", r.RemoteAddr)
		j.stop(errStopped)
		select {
		case <-j.ended:
		case <-time.After(stopWait):
		}
	}
	redirect(w, j.link())
}

// link leads to the job's progress, or to its result.
func (j *job) link() string {
	if j.hasEnded() {
		return j.on.Fresh("done", j.id)
	}
	return j.on.Fresh("job", j.id)
}

func (h *handler) failUnknownJob(w http.ResponseWriter, s *selection) {
	h.fail(w, s, problem{
		Status: http.StatusNotFound, Title: "This change is not known here",
		Advice: "The page has restarted since, which ended it, or another replica is running it and has not stopped. The queue's page says who holds the queue.",
	})
}
