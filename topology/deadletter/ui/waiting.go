package ui

import (
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/millrace-go/millrace/internal/survey"
	"github.com/millrace-go/millrace/topology"
)

const peekSize = 20

// waitRow is a retry queue or a delay level that has messages, or may have.
type waitRow struct {
	survey.Wait
	Link   string
	broker *broker
}

func (r waitRow) Stay() string      { return survey.FormatDuration(r.Delay) }
func (r waitRow) Left() string      { return survey.FormatDuration(r.Within) }
func (r waitRow) Latest() time.Time { return time.Now().Add(r.Within) }

type waits struct {
	Retries, Delays []waitRow
	Empty           int      // queues
	Unknown         []string // the work queues whose retry queues were not all found
	Problems        []problem
}

// waiting shows what waits for a retry or a delay.
func (h *handler) waiting(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodPost {
		h.fail(w, nil, problem{Status: http.StatusBadRequest, Title: "No such action", Advice: "Messages that wait can only be looked at."})
		return
	}
	var all waits
	for _, s := range h.surveyor.takeAll(r.Context(), &topology.Ladder{}) {
		all.add(s)
	}
	name := r.URL.Query().Get("peek")
	if name == "" {
		h.render(w, http.StatusOK, "waiting", view{Title: "Waiting", Data: all})
		return
	}
	rows := slices.Concat(all.Retries, all.Delays)
	i := slices.IndexFunc(rows, func(row waitRow) bool { return row.Name == name })
	if i < 0 {
		redirect(w, "?view=waiting") // its messages have left, or it is no such queue
		return
	}
	row := rows[i]
	if row.NoPeek != "" {
		h.fail(w, nil, problem{Status: http.StatusConflict, Title: "These messages are not shown", Advice: "Looking might not be harmless, since " + row.NoPeek + "."})
		return
	}
	messages, err := row.broker.Peek(r.Context(), row.Wait, peekSize)
	if err != nil {
		h.fail(w, nil, explain(err))
		return
	}
	h.render(w, http.StatusOK, "waiting-messages", view{Title: row.Name, Data: peekView{row, messages}})
}

type peekView struct {
	Row      waitRow
	Messages []survey.Waiting
}

func (all *waits) add(s surveyed) {
	if s.err != nil {
		all.Problems = append(all.Problems, explain(s.err))
		return
	}
	if s.Trouble != nil && s.broker.finds {
		all.Problems = append(all.Problems, problem{Title: "Queues may be missing here", Advice: "They are found by the management API.", Detail: s.Trouble.Error()})
	}
	for _, e := range s.Entries {
		if _, isKnown := e.Retrying(); !isKnown && e.Layout.Name != "" && s.Trouble != nil {
			all.Unknown = append(all.Unknown, e.Layout.Name)
		}
	}
	for _, wait := range s.Waits {
		switch row := (waitRow{Wait: wait, Link: "?view=waiting&peek=" + url.QueryEscape(wait.Name), broker: s.broker}); {
		case !wait.Exists:
		case wait.Depth() == 0 && !wait.Unknown:
			all.Empty++
		case wait.Ladder == "":
			all.Retries = append(all.Retries, row)
		default:
			all.Delays = append(all.Delays, row)
		}
	}
}
