package ui

import (
	"context"
	"errors"
	"net/http"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// problem is what went wrong, and what to do about it.
type problem struct {
	Status                int
	Title, Advice, Detail string
	Retry                 bool
}

func (h *handler) fail(w http.ResponseWriter, s *selection, p problem) {
	h.render(w, p.Status, "problem", view{Title: p.Title, Selection: s, Data: p})
}

// explain is for errors that come before anything is changed.
func explain(err error) problem {
	p := problem{Status: http.StatusBadGateway, Detail: err.Error(), Retry: true}
	switch {
	case errors.Is(err, errGone):
		return problem{Status: http.StatusNotFound, Title: "This dead letter is not in the queue", Advice: "It may have been replayed or deleted."}
	case errors.Is(err, deadletter.ErrVanished):
		p.Status, p.Title, p.Retry = http.StatusConflict, "Dead letters vanished while they were read", false
		p.Advice = "The page's log has what was lost, in a form that can be imported. Do not look again until you know why: a delivery limit, a time to live or a length limit may be deleting them."
	case errors.Is(err, errClosing):
		p.Status, p.Title, p.Advice, p.Retry = http.StatusServiceUnavailable, "The page is shutting down", "Nothing was changed.", false
	case errors.Is(err, errTooManyJobs):
		p.Status, p.Title, p.Advice, p.Retry = http.StatusTooManyRequests, "Too many changes are running", "Nothing was changed. Stop one, or wait until one has ended.", false
	case errors.Is(err, deadletter.ErrBusy):
		p.Status, p.Title = http.StatusServiceUnavailable, "The queue is busy"
		p.Advice = "Someone else is listing, replaying or deleting these dead letters, and only one can at a time."
	case errors.Is(err, deadletter.ErrForeign):
		p.Status, p.Title = http.StatusConflict, "Looking could delete messages"
		p.Advice = "Each look counts as a delivery, this queue may have a delivery limit, and the account cannot write the copies that would avoid it. Let it write to amq.default, or lift the limit."
	case errors.Is(err, topology.ErrMissing):
		p.Status, p.Title = http.StatusNotFound, "The dead-letter queue does not exist"
		p.Advice = "It is declared when its consumer first starts. Check the work queue's name and the vhost."
	case errors.Is(err, millrace.ErrAccessRefused):
		p.Title, p.Advice = "The broker refused access", "Check the account, its password and its permissions in the vhost."
	case errors.Is(err, context.Canceled):
		p.Status, p.Title, p.Advice = http.StatusServiceUnavailable, "The page is shutting down", "No dead letter was lost."
	default:
		p.Title, p.Advice = "The broker cannot be read", "Check that it is up, and that this machine can reach it. No dead letter was lost."
	}
	return p
}
