package ui

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/millrace-go/millrace/internal/survey"
	"github.com/millrace-go/millrace/publisher/cron"
)

const (
	listTimeout = 15 * time.Second
	editTimeout = 40 * time.Second // a scheduler's own bound, and the time to reach it
	maxEditID   = 64
)

// scheduler is one queue's schedules, or why they cannot be shown.
type scheduler struct {
	Queue     string
	Schedules []cron.Status
	Problem   *problem
}

// Link leads to the confirmation of an action.
func (s scheduler) Link(action, name string) string {
	return "?" + url.Values{"view": {"schedules"}, "scheduler": {s.Queue}, "name": {name}, "action": {action}}.Encode()
}

type schedulesView struct {
	Schedulers []scheduler
	Trouble    string
	Done       *scheduleEdit
}

type scheduleQuestion struct {
	Action            survey.Action
	Status            cron.Status
	Queue, Target, ID string
}

// schedules lists them on GET, asks about an action on GET, and carries that out on POST.
func (h *handler) schedules(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	action := survey.Action(query.Get("action"))
	isChange := r.Method == http.MethodPost || query.Has("action")
	if isChange && !action.IsValid() {
		h.fail(w, nil, problem{Status: http.StatusBadRequest, Title: "No such action", Advice: "A schedule can be paused, resumed or run."})
		return
	}
	queues, trouble := h.surveyor.schedulerQueues(r.Context())
	switch queue := query.Get("scheduler"); {
	case !isChange:
		h.render(w, http.StatusOK, "schedules", view{Title: "Schedules", Data: schedulesView{
			Schedulers: h.surveyor.listSchedules(r.Context(), queues), Trouble: trouble, Done: h.surveyor.edits.result(query.Get("done")),
		}})
	case !slices.Contains(queues, queue):
		h.fail(w, nil, problem{Status: http.StatusNotFound, Title: "No such scheduler", Advice: "This page shows only those that it was given or has found.", Detail: trouble})
	case r.Method == http.MethodPost:
		h.editSchedule(w, r, &scheduleEdit{Action: action, Queue: queue, Name: query.Get("name")})
	default:
		h.askAboutSchedule(w, r, action, queue, query.Get("name"))
	}
}

// schedulerQueues returns those that were configured, or else those that the API shows.
func (s *surveyor) schedulerQueues(ctx context.Context) (queues []string, trouble string) {
	if len(s.schedulers) > 0 {
		return s.schedulers, ""
	}
	queues, err := s.brokers[0].Schedulers(ctx)
	if err != nil {
		return queues, err.Error()
	}
	return queues, ""
}

func (s *surveyor) listSchedules(ctx context.Context, queues []string) []scheduler {
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	all := make([]scheduler, len(queues))
	var running sync.WaitGroup
	slots := make(chan struct{}, 16) // each has a connection
	for i, queue := range queues {
		slots <- struct{}{}
		running.Go(func() {
			defer func() { <-slots }()
			all[i].Queue = queue
			client, err := s.brokers[0].Scheduler(ctx, queue)
			if err == nil {
				all[i].Schedules, err = client.List(ctx)
			}
			if err != nil {
				p := explain(err)
				if errors.Is(err, survey.ErrNoScheduler) {
					p.Status, p.Title, p.Advice = http.StatusServiceUnavailable, "No scheduler is running", "No tick is published until one does."
				}
				all[i].Problem = &p
			}
		})
	}
	running.Wait()
	return all
}

func (h *handler) askAboutSchedule(w http.ResponseWriter, r *http.Request, action survey.Action, queue, name string) {
	s := h.surveyor.listSchedules(r.Context(), []string{queue})[0]
	switch i := slices.IndexFunc(s.Schedules, func(status cron.Status) bool { return status.Schedule.Name == name }); {
	case s.Problem != nil:
		h.fail(w, nil, *s.Problem)
	case i < 0:
		h.fail(w, nil, problem{Status: http.StatusNotFound, Title: "No such schedule", Advice: "It may have been removed or renamed."})
	default:
		h.render(w, http.StatusOK, "schedules-confirm", view{Title: "Confirm", Data: scheduleQuestion{
			Action: action, Queue: queue, Status: s.Schedules[i], Target: s.Link(string(action), name), ID: rand.Text(),
		}})
	}
}

func (h *handler) editSchedule(w http.ResponseWriter, r *http.Request, edit *scheduleEdit) {
	id := r.PostFormValue("change")
	if id == "" || len(id) > maxEditID || edit.Name == "" {
		h.fail(w, nil, problem{Status: http.StatusBadRequest, Title: "Nothing was changed", Advice: "A change has to be confirmed from the page that asks about it."})
		return
	}
	edit, isNew := h.surveyor.edits.begin(id, edit)
	if isNew {
		h.applyEdit(r, edit)
	}
	<-edit.ended
	redirect(w, "?view=schedules&done="+url.QueryEscape(id))
}

// applyEdit outlasts the request, so that a closed tab leaves no doubt about what was done.
func (h *handler) applyEdit(r *http.Request, edit *scheduleEdit) {
	defer close(edit.ended)
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), editTimeout)
	defer cancel()

	log := h.config.Logger.With("action", string(edit.Action), "scheduler", line(edit.Queue), "schedule", line(edit.Name), "remote", r.RemoteAddr)
	log.InfoContext(ctx, "millrace: a change from the page began")
	client, err := h.surveyor.brokers[0].Scheduler(ctx, edit.Queue)
	if err == nil {
		edit.Tick, err = edit.Action.Apply(ctx, client, edit.Name)
	}
	if err != nil {
		edit.Error = failureOf(err)
		log.ErrorContext(ctx, "millrace: a change from the page failed", "error", line(err))
		return
	}
	log.InfoContext(ctx, "millrace: a change from the page ended")
}

// scheduleEdit belongs to the request that began it until ended is closed.
type scheduleEdit struct {
	Action            survey.Action
	Queue, Name, Tick string
	Error             *failure
	ended             chan struct{}
}

// scheduleEdits are the latest, by the id of their form.
type scheduleEdits struct {
	byID *lru.Cache[string, *scheduleEdit]
}

func newScheduleEdits() *scheduleEdits {
	byID, _ := lru.New[string, *scheduleEdit](1024) // fails only for a size below 1
	return &scheduleEdits{byID}
}

// begin returns the earlier edit for a form that is sent twice.
func (e *scheduleEdits) begin(id string, edit *scheduleEdit) (_ *scheduleEdit, isNew bool) {
	edit.ended = make(chan struct{})
	if earlier, found, _ := e.byID.PeekOrAdd(id, edit); found {
		return earlier, false
	}
	return edit, true
}

// result is nil unless the edit is known and has ended.
func (e *scheduleEdits) result(id string) *scheduleEdit {
	if edit, found := e.byID.Peek(id); found {
		select {
		case <-edit.ended:
			return edit
		default:
		}
	}
	return nil
}
