package ui

import (
	"context"
	"errors"
	"net/http"
	"regexp"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/survey"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/cron"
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

// plainly says why a change failed, for the top of an error whose own text has the details.
func plainly(err error) string {
	switch {
	case errors.Is(err, errPreviewStale), errors.Is(err, errSeveral), errors.Is(err, survey.ErrNoScheduler):
		return sentence(err.Error())
	case errors.Is(err, deadletter.ErrVanished):
		return "Dead letters vanished while they were read."
	case errors.Is(err, deadletter.ErrReturning):
		return "It stopped because they keep coming back."
	case errors.Is(err, deadletter.ErrBusy):
		return "Somebody else holds the queue. Try again when they have ended."
	case errors.Is(err, publisher.ErrUnroutable):
		return "The destination does not exist, or no queue is bound to it."
	case errors.Is(err, publisher.ErrRefused):
		return "The broker turned a message down: its queue may be full, or the account may not write there."
	case errors.Is(err, publisher.ErrUnknown):
		return "The broker did not confirm a message in time."
	case errors.Is(err, publisher.ErrExpired):
		return "The broker could not be reached in time."
	case errors.Is(err, millrace.ErrAccessRefused):
		return "The broker refused access."
	case errors.Is(err, cron.ErrNotFound):
		return "The schedule has been removed or renamed."
	}
	return sentence(packageNames.ReplaceAllString(err.Error(), "$1"))
}

// packageNames begin the links of a chain of errors, and tell an operator nothing.
var packageNames = regexp.MustCompile(`(?m)(^|: )(?:(?:deadletter|publisher|cron|topology|millrace): )+`)

// failure is an error as a page shows it.
type failure struct{ Plain, Detail string }

// failureOf returns nil for nil.
func failureOf(err error) *failure {
	if err == nil {
		return nil
	}
	f := &failure{Plain: plainly(err)}
	if f.Plain != sentence(err.Error()) {
		f.Detail = err.Error()
	}
	return f
}

// explain is for errors that come before anything is changed.
func explain(err error) problem {
	p := problem{Status: http.StatusBadGateway, Detail: err.Error(), Retry: true}
	switch {
	case errors.Is(err, errNoQueue):
		return problem{Status: http.StatusNotFound, Title: "No such queue", Advice: "This page shows only the queues that it was started with, or has found."}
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
