package ui

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/survey"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// maxCards are drawn of the queues that were found. The rest get a line each.
const maxCards = 60

// card is a dead-letter queue at a glance, with its work queue if it has just one.
type card struct {
	survey.Entry
	Title, Link string
	Sharers     []*card // the work queues of one that was found, if it has several
	Hazards     []millrace.Hazard
	Problem     *problem
}

type overview struct {
	Cards, Rest []*card
	Problems    []problem // of finding queues
	Doubts      []survey.Doubt
	Hazards     []millrace.Hazard // that are no queue's

	IsListed      bool
	Trouble       string    // why the management API was not read
	Examined      time.Time // zero until the doctor has a result
	DoctorTrouble string
}

func (h *handler) overview(w http.ResponseWriter, r *http.Request) {
	var o overview
	var found []*card
	configured := map[*deadletter.Queue]*card{}
	for _, s := range h.surveyor.takeAll(r.Context(), nil) {
		cards := o.add(r.Context(), s)
		for i, q := range s.broker.queues {
			configured[q] = cards[i]
		}
		found = append(found, cards[len(s.broker.queues):]...)
	}
	for _, q := range h.surveyor.configured {
		o.Cards = append(o.Cards, configured[q])
	}
	slices.SortStableFunc(found, func(a, b *card) int { return cmp.Or(b.Dead().Depth()-a.Dead().Depth(), b.urgency()-a.urgency()) })
	drawn := min(len(found), maxCards)
	if len(found) > maxCards {
		for drawn > 0 && found[drawn-1].Dead().Depth() == 0 && found[drawn-1].urgency() == 0 {
			drawn--
		}
	}
	o.Cards, o.Rest = append(o.Cards, found[:drawn]...), found[drawn:]
	h.render(w, http.StatusOK, "overview", view{Title: "Queues", Data: o})
}

// add returns a card for each of the broker's configured queues, and then for those that were found.
func (o *overview) add(ctx context.Context, s surveyed) (cards []*card) {
	if s.err != nil {
		p := explain(s.err)
		for _, q := range s.broker.queues {
			cards = append(cards, &card{Title: cmp.Or(q.WorkQueue(), q.Name()), Link: linkTo(q.WorkQueue(), q.Name()), Problem: &p})
		}
		if s.broker.finds {
			o.Problems = append(o.Problems, p)
		}
		seen := map[string]bool{}
		for _, e := range s.broker.known() {
			c := &card{Title: e.Name(), Link: linkTo(e.Layout.Name, e.Dead().Name), Problem: &problem{Title: "Its numbers cannot be read now"}}
			if len(e.Users) > 1 {
				c.Title, c.Link = e.Dead().Name, linkTo("", e.Dead().Name)
			}
			if c.Queues = []survey.State{{Unknown: true}}; !seen[c.Link] {
				seen[c.Link], cards = true, append(cards, c)
			}
		}
		return cards
	}
	switch {
	case s.Trouble != nil && s.broker.finds:
		o.Problems = append(o.Problems, problem{
			Title: "Queues may be missing here", Advice: "The management API, which finds them, cannot be read now. Those that it has shown before stay. If this lasts, check its address and the account.", Detail: s.Trouble.Error(),
		})
	case s.Trouble != nil && s.broker.config.Management != nil:
		o.Trouble = s.Trouble.Error()
	}
	var found *survey.Findings
	if s.IsListed && len(s.Entries) > 0 {
		o.IsListed, found = true, s.broker.findings.get(ctx, s.Entries)
	}
	if found != nil {
		o.DoctorTrouble, o.Hazards = found.Trouble, append(o.Hazards, found.Others()...)
		if !slices.ContainsFunc(s.Entries, func(e survey.Entry) bool { return !found.Covers(e) }) {
			o.Examined = found.At
		}
	}
	o.Doubts = append(o.Doubts, s.Doubts...)

	shared := map[string]*card{}
	for _, e := range s.Entries {
		dlq := e.Dead().Name
		c := &card{Entry: e, Title: e.Name(), Link: linkTo(e.Layout.Name, dlq), Hazards: found.Of(e)}
		if e.IsNamed || len(e.Users) < 2 {
			cards = append(cards, c)
			continue
		}
		all := shared[dlq]
		if all == nil {
			e.Layout, e.Queues, e.IsShared = topology.Queue{}, []survey.State{e.Dead()}, false
			all = &card{Entry: e, Title: dlq, Link: linkTo("", dlq)}
			shared[dlq], cards = all, append(cards, all)
		}
		c.Link = "?" + url.Values{"queue": {c.Layout.Name}, "dlq": {dlq}}.Encode() // which shows only its own
		all.Sharers = append(all.Sharers, c)
		for _, hazard := range c.Hazards {
			if len(all.Hazards) < maxCards && !slices.Contains(all.Hazards, hazard) {
				all.Hazards = append(all.Hazards, hazard)
			}
		}
	}
	return cards
}

func linkTo(work, dlq string) string {
	link := "?queue=" + url.QueryEscape(work)
	if dlq != work+".dlq" {
		link += "&dlq=" + url.QueryEscape(dlq)
	}
	return link
}

// IsUncertain says that the dead-letter queue may have more than its depth.
func (c *card) IsUncertain() bool { return c.MayHoldMore || c.Dead().Unknown }

func (c *card) urgency() (n int) {
	if c.IsUncertain() || c.Holder != nil {
		n += 2
	}
	if slices.ContainsFunc(c.Hazards, func(h millrace.Hazard) bool { return h.Severity == millrace.SeverityCritical }) {
		n++
	}
	return n
}

// Retries is the number to show for the retry queues, with a plus if there may be more of those.
func (c *card) Retries() string {
	switch n, isKnown := c.Retrying(); {
	case isKnown:
		return number(n)
	case slices.ContainsFunc(c.Others(), func(s survey.State) bool { return s.Role == topology.RoleRetry && !s.Unknown }):
		return number(n) + "+"
	}
	return ""
}

// Others returns the side queues that exist.
func (c *card) Others() []survey.State {
	return slices.DeleteFunc(slices.Clone(c.Queues), func(s survey.State) bool {
		return !s.Exists || s.Name == c.Layout.Name || s.Role == topology.RoleDeadLetter
	})
}
