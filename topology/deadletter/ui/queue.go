package ui

import (
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/millrace-go/millrace/internal/choose"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology/deadletter"
)

const (
	lettersPerPage = 25
	causesPerPage  = 10
	maxOptions     = 200
)

type queueView struct {
	Refusal                       string // of the filter, in which case there is only the form
	Reasons, Categories, Handlers []option

	Origins               []origin // unless all are the page's own
	MoreOrigins           int
	Chart                 *chart
	Causes                []cause
	Rows                  []row
	CausePage, LetterPage *pager

	Ticked  bool   // whether the rows start ticked
	TickAll string // the link that turns that round
}

// row is a dead letter without its message, whose size has no bound.
type row struct {
	ID, Ref, Reason, Error string
	Queue                  string // where it failed, unless that is the page's work queue or not known
	Attempts, Replays      int
	Last                   time.Time
}

type cause struct {
	deadletter.Group
	Colour int
}

func (h *handler) queue(w http.ResponseWriter, r *http.Request, s *selection) {
	c, err := s.choose(false)
	if err != nil {
		h.refuseFilter(w, s, err)
		return
	}
	query := r.URL.Query()
	v := queueView{LetterPage: newPager(query, "page", lettersPerPage), CausePage: newPager(query, "causes", causesPerPage)}
	frame, maxAge := view{Title: s.Title(), Selection: s}, ageFor(r)
	done := h.jobs.find(s, query.Get("done"))
	if done != nil {
		if frame.Done = h.resultOf(done); frame.Done != nil && done.trial != nil {
			maxAge = 0 // what matters is what has arrived since
		}
	}
	var (
		groups  deadletter.Groups
		times   histogram
		origins choose.Origins
		seen    int
	)
	found, err := h.look(r.Context(), s, c, maxAge, func(l deadletter.Letter) {
		groups.Add(l)
		origins.Add(l)
		times.add(l.Last, l.Cause())
		if v.LetterPage.has(seen) {
			v.Rows = append(v.Rows, rowOf(l, s))
		}
		seen++
	})
	if err != nil {
		h.failToRead(w, frame, err)
		return
	}
	if frame.Done != nil && done.trial != nil && frame.Done.Removed > 0 {
		frame.Done.Trial = done.trial.check(r.Context(), s, found, frame.Done.Removed)
	}
	v.list(s, &groups, &times, found.Matched)
	if list := origins.List(s.WorkQueue()); slices.ContainsFunc(list, func(o choose.Origin) bool { return o.Queue != s.WorkQueue() }) {
		for _, o := range list[:min(len(list), maxOptions)] {
			v.Origins = append(v.Origins, origin{o, s.Only(o.Queue)})
		}
		v.MoreOrigins = len(list) - len(v.Origins)
	}
	tick := "all"
	if v.Ticked = query.Get("tick") == tick; v.Ticked {
		tick = ""
	}
	v.TickAll = v.LetterPage.link(s, v.LetterPage.number, v.CausePage, "tick", tick)
	frame.Look, frame.Refresh, frame.Data = found, s.Link("refresh", "1", "page", query.Get("page"), "causes", query.Get("causes")), v
	h.render(w, http.StatusOK, "queue", frame)
}

func rowOf(l deadletter.Letter, s *selection) row {
	r := row{
		ID: wire.Clip(l.ID, 80), Ref: l.Ref, Reason: wire.Clip(string(l.Reason), 40), Error: wire.Clip(l.ErrorText(), 200),
		Attempts: l.Attempts, Replays: l.Replays, Last: l.Last,
	}
	if l.Queue != s.WorkQueue() {
		r.Queue = wire.Clip(l.Queue, 80)
	}
	return r
}

func (v *queueView) list(s *selection, groups *deadletter.Groups, times *histogram, matched int) {
	list := groups.List()
	for i, g := range list {
		if v.CausePage.has(i) {
			v.Causes = append(v.Causes, cause{g, min(i, colours)})
		}
	}
	v.Chart = times.chart(s, list)
	v.LetterPage.finish(s, matched, v.CausePage)
	v.CausePage.finish(s, len(list), v.LetterPage)
	v.offer(s, list)
}

func (v *queueView) offer(s *selection, list []deadletter.Group) {
	v.Reasons = options(s.Get("reason"), list, func(g deadletter.Group) string { return string(g.Reason) })
	v.Categories = options(s.Get("category"), list, func(g deadletter.Group) string { return string(g.Category) })
	v.Handlers = options(s.Get("handler"), list, func(g deadletter.Group) string { return g.Handler })
}

// refuseFilter shows the form as it was filled in, and what is wrong with it.
func (h *handler) refuseFilter(w http.ResponseWriter, s *selection, err error) {
	v := queueView{Refusal: err.Error()}
	v.offer(s, nil)
	h.render(w, http.StatusBadRequest, "queue", view{Title: "The filter cannot be read", Selection: s, Data: v})
}

// failToRead answers a look that has failed. Some terms are refused only then,
// once it is known that no letter has them.
func (h *handler) failToRead(w http.ResponseWriter, frame view, err error) {
	if refusal := (*choose.Error)(nil); errors.As(err, &refusal) {
		h.refuseFilter(w, frame.Selection, refusal)
		return
	}
	p := explain(err)
	frame.Title, frame.Data = p.Title, p
	h.render(w, p.Status, "problem", frame)
}

type option struct {
	Value  string
	Chosen bool
}

// options are the values that one field has among the largest groups.
func options(chosen string, groups []deadletter.Group, field func(deadletter.Group) string) (list []option) {
	values := []string{chosen}
	for _, g := range groups {
		if value := field(g); len(values) < maxOptions && !slices.Contains(values, value) {
			values = append(values, value)
		}
	}
	slices.Sort(values)
	for _, value := range values {
		if value != "" {
			list = append(list, option{value, value == chosen})
		}
	}
	return list
}
