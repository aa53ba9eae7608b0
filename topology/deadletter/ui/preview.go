package ui

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/millrace-go/millrace/internal/choose"
	"github.com/millrace-go/millrace/topology/deadletter"
)

const (
	previewCauses  = 5
	previewTargets = 20
)

type previewView struct {
	Action, Target     string
	ID, Newest, Digest string
	Count              int
	Missing            int // ticked letters that have gone
	Causes             []deadletter.Group
	MoreCauses         int
	Trial              int // how many can be tried first, or 0
	Destinations       destinations
	Form               replayForm
	Origins            []origin // the largest, unless all are the page's own
	WorkQueues         int      // how many there are
	Elsewhere          int      // letters that are in none of Origins
	Twins              int
	UnknownOrigin      int
	Rest               bool // of an earlier preview
	Refusal, Detail    string
	Moved              bool // the destination differs from the one that was first shown
}

// origin is a work queue in which some of the letters failed, and the link to those alone.
type origin struct {
	choose.Origin
	Link string
}

// destinations are where a replay would send its letters.
type destinations struct {
	Targets []deadletter.Target
	More    int
	Error   string // why they could not be checked
	Stuck   bool   // none exists, so nothing can move
}

func destinationsOf(ctx context.Context, s *selection, p *deadletter.Preview, to string) (d destinations) {
	targets, err := s.Targets(ctx, p, to)
	if err != nil {
		d.Error = err.Error()
	}
	for i, t := range targets {
		if i < previewTargets || t.Warning() != "" && len(d.Targets) < 2*previewTargets {
			d.Targets = append(d.Targets, t)
		}
	}
	d.More = len(targets) - len(d.Targets)
	d.Stuck = to == s.Name() || len(targets) > 0 && !slices.ContainsFunc(targets, func(t deadletter.Target) bool { return !t.Missing })
	return d
}

// preview reads the queue and asks whether to change what the filter chooses.
func (h *handler) preview(w http.ResponseWriter, r *http.Request, s *selection, v previewView) {
	query := r.URL.Query()
	if query.Has("ticked") && !s.Has("ref") {
		h.fail(w, s, problem{Status: http.StatusBadRequest, Title: "No dead letter is ticked", Advice: "Tick the rows that you mean, then press the button again."})
		return
	}
	c, err := s.choose(v.Action == actionDelete)
	if err != nil {
		h.refuseFilter(w, s, err)
		return
	}
	p := newPreview(s, c)
	add := p.add
	if query.Has("after") {
		earlier := h.previews.findForAny(s, query.Get("after"))
		if earlier == nil {
			h.fail(w, s, problem{Status: http.StatusNotFound, Title: "The rest are not known here", Advice: "The page no longer has that preview. Choose the dead letters again from the queue."})
			return
		}
		rest := earlier.Bind(deadletter.Filter{})
		add = func(l deadletter.Letter) {
			if rest.Matches(l) {
				p.add(l)
			}
		}
	}
	// Rows were ticked in a snapshot, and a filter is about the queue as it is now.
	maxAge := time.Duration(0)
	if query.Has("ticked") {
		maxAge = snapshotAge
	}
	if p.look, err = h.look(r.Context(), s, c, maxAge, add); err != nil {
		h.failToRead(w, view{Selection: s}, err)
		return
	}
	if v.Rest = query.Has("after"); !v.Rest {
		v.Missing = max(len(s.Values["ref"])-p.Count(), 0)
	}
	h.previews.keep(p)
	h.ask(w, r, p, v)
}

func (h *handler) ask(w http.ResponseWriter, r *http.Request, p *preview, v previewView) {
	v.ID, v.Count, v.Digest, v.Newest = p.id, p.Count(), p.digest(), p.newest.UTC().Format(time.RFC3339Nano)
	v.Target, v.UnknownOrigin = p.target(v.Action, v.Form.To), p.UnknownOrigin()
	causes := p.Groups()
	v.Causes = causes[:min(len(causes), previewCauses)]
	v.MoreCauses = len(causes) - len(v.Causes)
	if v.Action == actionReplay && v.Count > 0 {
		v.Destinations = destinationsOf(r.Context(), p.on, &p.Preview, v.Form.To)
		if v.Count > trialSize && !v.Destinations.Stuck {
			v.Trial = trialSize
		}
	}
	if v.Twins = p.twins; v.Action == actionDelete {
		list := p.origins.List(p.on.WorkQueue())
		if v.WorkQueues = len(list); len(list) > 1 || len(list) == 1 && list[0].Queue != p.on.WorkQueue() {
			v.Elsewhere = v.Count
			for _, o := range list[:min(len(list), previewTargets)] {
				v.Origins, v.Elsewhere = append(v.Origins, origin{o, p.only(o.Queue, r.URL.Query().Get("after"))}), v.Elsewhere-o.Count
			}
		}
	}
	status := http.StatusOK
	if v.Refusal != "" {
		status = http.StatusBadRequest
	}
	h.render(w, status, "preview", view{Title: "Confirm", Selection: p.on, Look: p.look, Data: v})
}

// only is the address of the deletion's preview for one work queue.
func (p *preview) only(work, after string) string {
	s := *p.on
	s.Values = maps.Clone(s.Values)
	s.Values["ref"] = slices.DeleteFunc(slices.Clone(s.Values["ref"]), func(ref string) bool {
		queue, isKnown := p.failedIn[ref]
		return isKnown && p.origins.WorkQueueOf(queue, s.WorkQueue()) != work
	})
	return s.Only(work, "action", actionDelete, "after", after)
}

// target is the address that confirms the preview.
func (p *preview) target(action, to string) string {
	// A replica of the first release would ignore what it does not know, and take
	// other letters. It refuses an address that has no "action".
	key, s := "action", p.on
	if to != "" || s.isBeside || p.look.LeftOut > 0 || s.Has("body") || s.Has("header") || s.Has("ref") && len(s.Values["ref"]) > 1 {
		key = "confirm"
	}
	pairs := []string{key, action, "to", to}
	// An age would mean another time, and other letters, once it is confirmed.
	if s.Has("since") {
		pairs = append(pairs, "since", p.choice.Since.UTC().Format(exactLayout))
	}
	if s.Has("until") {
		pairs = append(pairs, "until", p.choice.Until.UTC().Format(exactLayout))
	}
	return s.Link(pairs...)
}
