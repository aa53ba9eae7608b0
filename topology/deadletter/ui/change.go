package ui

import (
	"context"
	"crypto/rand"
	"net/http"
	"strconv"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/millrace-go/millrace/topology/deadletter"
)

const (
	previewCauses = 5
	maxChanges    = 256 // that are remembered
	maxChangeID   = 64
)

// change previews a replay or a deletion on GET, and makes it on POST.
func (h *handler) change(w http.ResponseWriter, r *http.Request, s *selection) {
	switch action := r.URL.Query().Get("action"); {
	case h.config.ReadOnly:
		h.fail(w, s, problem{Status: http.StatusForbidden, Title: "This page is read-only", Advice: "It was started without the right to replay or delete."})
	case action != "replay" && action != "delete":
		h.fail(w, s, problem{Status: http.StatusBadRequest, Title: "No such action", Advice: "A dead letter can be replayed or deleted."})
	case r.Method == http.MethodPost:
		h.confirm(w, r, s, action)
	default:
		h.preview(w, r, s, action)
	}
}

func (h *handler) preview(w http.ResponseWriter, r *http.Request, s *selection, action string) {
	var (
		groups deadletter.Groups
		newest time.Time
	)
	pass, err := s.Each(r.Context(), s.filter, func(l deadletter.Letter) error {
		if groups.Add(l); l.Last.After(newest) {
			newest = l.Last
		}
		return nil
	})
	if err != nil {
		h.fail(w, s, explain(err))
		return
	}
	// An age would mean another time, and other letters, once it is confirmed.
	pinned := []string{"action", action}
	if s.Has("since") {
		pinned = append(pinned, "since", s.filter.Since.UTC().Format(time.RFC3339Nano))
	}
	if s.Has("until") {
		pinned = append(pinned, "until", s.filter.Until.Add(time.Nanosecond).UTC().Format(time.RFC3339Nano))
	}
	list := groups.List()
	shown := list[:min(len(list), previewCauses)]
	h.render(w, http.StatusOK, "preview", view{Title: "Confirm", Selection: s, Pass: pass, Data: map[string]any{
		"Action": action, "Target": s.Link(pinned...), "Causes": shown, "MoreCauses": len(list) - len(shown),
		"ID": rand.Text(), "Newest": newest.UTC().Format(time.RFC3339Nano),
	}})
}

// confirm keeps a change to what its preview showed: no more letters than it
// counted, none that failed later than those, and only once.
func (h *handler) confirm(w http.ResponseWriter, r *http.Request, s *selection, action string) {
	id := r.PostFormValue("change")
	limit, badLimit := strconv.Atoi(r.PostFormValue("count"))
	newest, badTime := time.Parse(time.RFC3339, r.PostFormValue("newest"))
	if id == "" || len(id) > maxChangeID || badLimit != nil || limit < 1 || badTime != nil {
		h.fail(w, s, problem{Status: http.StatusBadRequest, Title: "Nothing was changed", Advice: "A change has to be confirmed from its preview."})
		return
	}
	f := s.filter
	f.Limit = limit
	f.Match = func(l deadletter.Letter) bool {
		return !l.Last.After(newest) && (s.filter.Match == nil || s.filter.Match(l))
	}

	o, isNew := h.changes.begin(id, action, limit)
	if isNew {
		h.apply(r, s, f, o)
	}
	<-o.ended
	redirect(w, s.Fresh("done", id))
}

func (h *handler) apply(r *http.Request, s *selection, f deadletter.Filter, o *outcome) {
	defer close(o.ended)
	ctx, cancel := context.WithCancel(context.WithoutCancel(r.Context()))
	defer cancel()
	defer context.AfterFunc(h.halt, cancel)()

	log := h.config.Logger.With("action", o.Action, "queue", s.Name(), "filter", s.Encode(), "previewed", o.Previewed, "remote", r.RemoteAddr)
	log.InfoContext(ctx, "millrace: a change from the page began")
	var err error
	if o.Action == "replay" {
		o.Pass, err = s.Replay(ctx, f, deadletter.Pace{})
	} else {
		o.Pass, err = s.Delete(ctx, f)
	}
	if err != nil {
		o.Error = err.Error()
		log.ErrorContext(ctx, "millrace: a change from the page failed", "removed", o.Removed, "error", line(err))
		return
	}
	log.InfoContext(ctx, "millrace: a change from the page ended", "removed", o.Removed)
}

// outcome belongs to the request that began it until ended is closed.
type outcome struct {
	deadletter.Pass
	Action, Error string
	Previewed     int
	ended         chan struct{}
}

// changes are the latest, by the id that their preview gave them.
type changes struct{ byID *lru.Cache[string, *outcome] }

func newChanges() *changes {
	byID, _ := lru.New[string, *outcome](maxChanges) // fails only for a size below 1
	return &changes{byID}
}

// begin returns the earlier outcome for a form that is sent twice.
func (c *changes) begin(id, action string, previewed int) (_ *outcome, isNew bool) {
	o := &outcome{Action: action, Previewed: previewed, ended: make(chan struct{})}
	if earlier, found, _ := c.byID.PeekOrAdd(id, o); found {
		return earlier, false
	}
	return o, true
}

// result is nil unless the change is known and has ended.
func (c *changes) result(id string) *outcome {
	if o, found := c.byID.Peek(id); found {
		select {
		case <-o.ended:
			return o
		default:
		}
	}
	return nil
}
