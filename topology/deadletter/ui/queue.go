package ui

import (
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology/deadletter"
)

const (
	lettersPerPage = 25
	causesPerPage  = 10
)

// row is a dead letter without its message, whose size has no bound.
type row struct {
	ID, Ref, Reason, Error string
	Attempts, Replays      int
	Last                   time.Time
}

type cause struct {
	deadletter.Group
	Colour int
}

func (h *handler) queue(w http.ResponseWriter, r *http.Request, s *selection) {
	query := r.URL.Query()
	letterPage, causePage := newPager(query, "page", lettersPerPage), newPager(query, "causes", causesPerPage)
	var (
		groups deadletter.Groups
		times  histogram
		rows   []row
		seen   int
	)
	pass, err := s.Each(r.Context(), s.filter, func(l deadletter.Letter) error {
		groups.Add(l)
		times.add(l.Last, l.Cause())
		if letterPage.has(seen) {
			rows = append(rows, row{
				ID: wire.Clip(l.ID, 80), Ref: l.Ref, Reason: wire.Clip(string(l.Reason), 40), Error: wire.Clip(l.Error, 200),
				Attempts: l.Attempts, Replays: l.Replays, Last: l.Last,
			})
		}
		seen++
		return nil
	})
	done := h.changes.result(query.Get("done"))
	if err != nil {
		p := explain(err)
		h.render(w, p.Status, "problem", view{Title: p.Title, Selection: s, Done: done, Data: p})
		return
	}
	list := groups.List()
	var causes []cause
	for i, g := range list {
		if causePage.has(i) {
			causes = append(causes, cause{g, min(i, colours)})
		}
	}
	letterPage.finish(s, pass.Matched, causePage)
	causePage.finish(s, len(list), letterPage)
	h.render(w, http.StatusOK, "queue", view{Title: s.WorkQueue(), Selection: s, Pass: pass, Done: done, Data: map[string]any{
		"Chart": times.chart(s, list), "Causes": causes, "CausePage": causePage, "Rows": rows, "LetterPage": letterPage,
		"Reasons":    choices(s.Get("reason"), list, func(g deadletter.Group) string { return string(g.Reason) }),
		"Categories": choices(s.Get("category"), list, func(g deadletter.Group) string { return string(g.Category) }),
		"Handlers":   choices(s.Get("handler"), list, func(g deadletter.Group) string { return g.Handler }),
	}})
}

type choice struct {
	Value  string
	Chosen bool
}

// choices are the values that one field has among the groups.
func choices(chosen string, groups []deadletter.Group, field func(deadletter.Group) string) (list []choice) {
	values := []string{chosen}
	for _, g := range groups {
		values = append(values, field(g))
	}
	slices.Sort(values)
	for _, value := range slices.Compact(values) {
		if value != "" {
			list = append(list, choice{value, value == chosen})
		}
	}
	return list
}

// pager is one page of a list.
type pager struct {
	key          string
	number, size int

	From, To, Total             int
	First, Previous, Next, Last string // links, or "" where they lead nowhere
}

func newPager(query url.Values, key string, size int) *pager {
	number, _ := strconv.Atoi(query.Get(key)) // anything else is the first page
	return &pager{key: key, number: min(max(number, 1), 10_000_000), size: size}
}

func (p *pager) has(index int) bool { return index/p.size+1 == p.number }

// finish makes the links, which keep the other list where it is.
func (p *pager) finish(s *selection, total int, other *pager) {
	link := func(number int) string {
		return s.Link(p.key, strconv.Itoa(number), other.key, strconv.Itoa(other.number)) + "#" + p.key
	}
	last := max((total+p.size-1)/p.size, 1)
	p.From, p.To, p.Total = (p.number-1)*p.size+1, min(p.number*p.size, total), total
	if p.number > 1 {
		p.First, p.Previous = link(1), link(min(p.number-1, last))
	}
	if p.number < last {
		p.Next, p.Last = link(p.number+1), link(last)
	}
}
