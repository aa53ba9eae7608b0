package ui

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strconv"
	"time"
)

const (
	drainTimeout = 45 * time.Second // for changes to finish
	haltTimeout  = 35 * time.Second // for those that did not to hand back what they hold
)

// Serve serves the page at address, by default 127.0.0.1:8080, and calls
// listening, unless it is nil, with the page's URL. An address that is not
// loopback needs a Token. The address's host is allowed as if it were in Hosts.
//
// When ctx ends, replays with a rate are stopped, other changes get 45 s to finish,
// and Serve returns nil. Any that take longer are stopped, and that is an error.
// Stopping loses nothing.
func Serve(ctx context.Context, address string, config Config, listening func(url string)) error {
	address = cmp.Or(address, "127.0.0.1:8080")
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		return fmt.Errorf("ui: %w: use a host and a port, such as 127.0.0.1:8080", err)
	}
	if config.Token == "" && !isLoopback(hostname(host)) {
		return fmt.Errorf("ui: other machines can reach %q: set a token (Config.Token), or listen on 127.0.0.1", address)
	}
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "localhost"
	}
	config.Hosts = append(slices.Clone(config.Hosts), host)

	h, err := newHandler(config)
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return errors.Join(fmt.Errorf("ui: %w", err), Shutdown(ctx, h))
	}
	defer listener.Close()
	if listening != nil {
		port := listener.Addr().(*net.TCPAddr).Port
		listening("http://" + net.JoinHostPort(host, strconv.Itoa(port)) + "/")
	}

	server := &http.Server{
		Handler:           h,
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ErrorLog:          slog.NewLogLogger(h.config.Logger.Handler(), slog.LevelWarn),
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       time.Minute,
		MaxHeaderBytes:    64 << 10,
	}
	stopping, beginDrain := context.WithCancel(ctx)
	drained := make(chan error, 1)
	context.AfterFunc(stopping, func() { drained <- drain(server, h) })
	err = server.Serve(listener)
	beginDrain()
	if errors.Is(err, http.ErrServerClosed) {
		return <-drained
	}
	return errors.Join(fmt.Errorf("ui: %w", err), <-drained)
}

func drain(server *http.Server, h *handler) error {
	defer server.Close()
	finish, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	changes := make(chan error, 1)
	go func() { changes <- Shutdown(finish, h) }()

	answer, cancel := context.WithTimeout(context.Background(), drainTimeout+haltTimeout)
	defer cancel()
	return errors.Join(server.Shutdown(answer), <-changes)
}
