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

// Config sets up the page. Only Queues is required.
type Config struct {
	// Queues are shown in this order.
	Queues []*deadletter.Queue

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
	changes *changes

	// halt ends the changes that are running. A request's context does not, so
	// that a closed tab cannot cut one short.
	halt context.Context
}

// New returns the page, to be mounted at any path, with or without
// [http.StripPrefix]. It does not connect.
func New(config Config) (http.Handler, error) {
	h, err := newHandler(context.Background(), config)
	if err != nil {
		return nil, err
	}
	return h, nil
}

func newHandler(halt context.Context, config Config) (*handler, error) {
	if len(config.Queues) == 0 {
		return nil, errors.New("ui: Config.Queues is empty: add a queue from deadletter.New")
	}
	config.Queues, config.Hosts = slices.Clone(config.Queues), slices.Clone(config.Hosts)
	seen := map[string]bool{}
	for i, q := range config.Queues {
		if q == nil {
			return nil, fmt.Errorf("ui: Config.Queues[%d] is nil: use a queue from deadletter.New", i)
		}
		if seen[q.WorkQueue()] {
			return nil, fmt.Errorf("ui: Config.Queues has %q twice: list each work queue once", q.WorkQueue())
		}
		seen[q.WorkQueue()] = true
	}
	for i, host := range config.Hosts {
		if config.Hosts[i] = hostname(host); !isHostname(host) {
			return nil, fmt.Errorf("ui: Config.Hosts[%d] is not a host: use a name or an address, such as ops.example.com, with no scheme, path or wildcard", i)
		}
	}
	config.Logger = cmp.Or(config.Logger, slog.Default())
	return &handler{config: config, changes: newChanges(), halt: halt}, nil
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
	if !query.Has("queue") && r.Method != http.MethodPost {
		h.overview(w, r)
		return
	}
	i := slices.IndexFunc(h.config.Queues, func(q *deadletter.Queue) bool { return q.WorkQueue() == query.Get("queue") })
	if i < 0 {
		h.fail(w, nil, problem{Status: http.StatusNotFound, Title: "No such queue", Advice: "This page shows only the queues that it was started with."})
		return
	}
	s, err := parseSelection(h.config.Queues[i], query)
	switch {
	case err != nil:
		h.fail(w, s, problem{Status: http.StatusBadRequest, Title: "The filter cannot be read", Advice: "Go back and correct it.", Detail: err.Error()})
	case r.Method == http.MethodPost || query.Has("action"):
		h.change(w, r, s)
	case s.Get("ref") != "":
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
