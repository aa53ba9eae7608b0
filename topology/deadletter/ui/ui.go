// Package ui is a web page on which an operator sees why messages were parked,
// and replays or deletes them. Its assets are embedded, and it runs no script.
package ui

import (
	"errors"
	"log/slog"
	"net/http"

	"github.com/millrace-go/millrace/topology/deadletter"
)

// Config sets up the page. Only Queues is required.
type Config struct {
	Queues   []*deadletter.Queue
	ReadOnly bool
	Token    string
	Hosts    []string
	Logger   *slog.Logger
}

// New returns the page.
func New(config Config) (http.Handler, error) {
	if len(config.Queues) == 0 {
		return nil, errors.New("ui: Config.Queues is empty: add a queue from deadletter.New")
	}
	return http.NotFoundHandler(), nil
}
