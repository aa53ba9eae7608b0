// Package ui is a web page on which an operator sees why messages were parked,
// and replays or deletes them. Its assets are embedded, and it runs no script.
//
// Every link, form and redirect is a bare query string. So the page never needs
// to know its own path, and works under any prefix and behind any proxy.
package ui

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"

	"github.com/millrace-go/millrace/topology/deadletter"
)

// Config sets up the page. Queues or Find is required.
type Config struct {
	// Queues are shown in this order.
	Queues []*deadletter.Queue

	// Find adds every dead-letter queue that the management API shows, also those that
	// appear later. Each is read with these settings; its Queue is ignored. Default: none.
	Find *deadletter.Config

	// Schedulers name the queues of cron schedulers, on the broker of Find or else of the
	// first of Queues. Default: those that the management API shows.
	Schedulers []string

	// ReadOnly refuses replays and deletions, and hides their buttons.
	ReadOnly bool

	// Token is asked of every visitor, by a form or as a bearer token. Default:
	// none, so whoever reaches the handler may use it.
	Token string

	// Hosts are the names or addresses by which visitors reach the page, besides
	// loopback. Ports are ignored. Default: loopback only.
	Hosts []string

	// Logger receives each change and each wrong token. Default: slog's default
	// logger.
	Logger *slog.Logger
}

type handler struct {
	config  Config
	origins http.CrossOriginProtection

	previews previews
	jobs     jobs
	losses   losses

	surveyor    *surveyor
	endSurveyor context.CancelFunc
}

// New returns the page, to be mounted at any path, with or without
// [http.StripPrefix]. It does not connect. Call [Shutdown] before the program ends.
func New(config Config) (http.Handler, error) {
	h, err := newHandler(config)
	if err != nil {
		return nil, err
	}
	return h, nil
}

func newHandler(config Config) (*handler, error) {
	if len(config.Queues) == 0 && config.Find == nil {
		return nil, errors.New("ui: Config.Queues is empty: add a queue from deadletter.New, or set Config.Find")
	}
	config.Queues, config.Hosts = slices.Clone(config.Queues), slices.Clone(config.Hosts)
	seen := map[[2]string]bool{}
	for i, q := range config.Queues {
		if q == nil {
			return nil, fmt.Errorf("ui: Config.Queues[%d] is nil: use a queue from deadletter.New", i)
		}
		names := [2]string{q.WorkQueue(), q.Name()}
		if seen[names] {
			return nil, fmt.Errorf("ui: Config.Queues has %q twice: list each work queue once", cmp.Or(names[:]...))
		}
		seen[names] = true
	}
	for i, host := range config.Hosts {
		if config.Hosts[i] = hostname(host); !isHostname(host) {
			return nil, fmt.Errorf("ui: Config.Hosts[%d] is not a host: use a name or an address, such as ops.example.com, with no scheme, path or wildcard", i)
		}
	}
	config.Logger = cmp.Or(config.Logger, slog.Default())
	h := &handler{config: config, jobs: jobs{log: config.Logger}, losses: newLosses()}
	halt, cancel := context.WithCancel(context.Background())
	surveyor, err := newSurveyor(halt, config.Queues, config.Find, config.Schedulers)
	if err != nil {
		cancel()
		return nil, err
	}
	h.surveyor, h.endSurveyor = surveyor, cancel
	return h, nil
}

// Shutdown ends what a page from [New] does in the background, and makes it refuse
// further replays and deletions. A replay with a rate is stopped at once. Other
// changes have until ctx ends; stopping one loses nothing, but is an error. Shutdown
// returns once all have handed back what they hold, up to 30 s after that.
func Shutdown(ctx context.Context, page http.Handler) error {
	h, ok := page.(*handler)
	if !ok {
		return fmt.Errorf("ui: Shutdown was given a %T: give it the handler that New returned", page)
	}
	h.endSurveyor()
	defer h.surveyor.wait()
	return h.jobs.shutdown(ctx)
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !h.admit(w, r) {
		return
	}
	query := r.URL.Query()
	if query.Has("asset") {
		serveAsset(w, r, query.Get("asset"))
		return
	}
	if !h.authenticate(w, r) {
		return
	}
	switch {
	case h.config.ReadOnly && (r.Method == http.MethodPost || query.Has("action") || query.Has("confirm")):
		h.fail(w, nil, problem{Status: http.StatusForbidden, Title: "This page is read-only", Advice: "It was started without the right to change anything."})
	case query.Get("view") == "waiting":
		h.waiting(w, r)
	case query.Get("view") == "schedules":
		h.schedules(w, r)
	case !query.Has("queue") && !query.Has("dlq") && r.Method != http.MethodPost:
		h.overview(w, r)
	default:
		h.serveQueue(w, r)
	}
}

func (h *handler) serveQueue(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	q, err := h.surveyor.open(r.Context(), query.Get("queue"), query.Get("dlq"))
	if err != nil {
		h.fail(w, nil, explain(err))
		return
	}
	r, s := asVisitor(r, q), newSelection(q, query)
	s.isBeside = !slices.Contains(h.config.Queues, q)
	switch {
	case r.Method == http.MethodPost || query.Has("action") || query.Has("confirm"):
		h.change(w, r, s)
	case query.Has("job"):
		h.watch(w, r, s)
	case len(s.Values["ref"]) == 1:
		h.letter(w, r, s)
	default:
		h.queue(w, r, s)
	}
}

// redirect leaves the address relative, which [http.Redirect] would resolve
// against a path that may have lost its prefix.
func redirect(w http.ResponseWriter, query string) {
	w.Header().Set("Location", query)
	w.WriteHeader(http.StatusSeeOther)
}
