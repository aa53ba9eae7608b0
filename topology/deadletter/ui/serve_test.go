package ui_test

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology/deadletter/ui"
)

func TestServeNeedsATokenBeyondLoopback(t *testing.T) {
	t.Parallel()
	// The config has no queues, so nothing listens even if the check is missing.
	for _, address := range []string{":0", "0.0.0.0:0", "[::]:0", "ops.example:0"} {
		if err := ui.Serve(t.Context(), address, ui.Config{}, nil); err == nil || !strings.Contains(err.Error(), "set a token") {
			t.Errorf("%s: %v", address, err)
		}
	}
}

func TestServeFinishesAChangeBeforeItReturns(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("a", "failed"))
	target, form := w.get(w.at("&action=replay")).form()
	// The change waits for its turn until the server has begun to stop.
	lock := w.Node.Channel(t)
	_, err := lock.QueueDeclare(w.DLQ()+".reader", false, false, true, false, nil)
	must(t, err)

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	listening, served, posted := make(chan string, 1), make(chan error, 1), make(chan error, 1)
	config := w.config()
	go func() { served <- ui.Serve(ctx, "127.0.0.1:0", config, func(url string) { listening <- url }) }()
	base, err := url.Parse(testrig.Await(t, "the address", listening))
	must(t, err)
	go func() {
		client := http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
		response, err := client.PostForm(base.String()+target, form)
		if err == nil {
			err = response.Body.Close()
		}
		posted <- err
	}()
	w.log.Wait(t, 1)
	stop()
	testbroker.Eventually(t, "the listener to close", func() bool {
		conn, err := net.Dial("tcp", base.Host)
		return err != nil || conn.Close() != nil
	})
	_, err = lock.QueueDelete(w.DLQ()+".reader", false, false, false)
	must(t, err)
	must(t, testrig.Await(t, "Serve", served))
	answer{t: t, body: w.log.String()}.has("removed=1")
	must(t, testrig.Await(t, "the answer", posted))
}

func TestThePageWorksUnderAnyPrefix(t *testing.T) {
	w := newWorld(t)
	page, err := ui.New(w.config())
	must(t, err)
	mux := http.NewServeMux()
	mux.Handle("/kept/deep/", page)
	mux.Handle("/exact", page)
	mux.Handle("/stripped/", http.StripPrefix("/stripped/", page))
	server := httptest.NewServer(mux)
	defer server.Close()
	read := func(response *http.Response, err error) answer {
		must(t, err)
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		must(t, err)
		return answer{t: t, body: string(body)}
	}
	for _, prefix := range []string{"/kept/deep/", "/exact", "/stripped/"} {
		w.put(w.parked("a", "failed"))
		base := server.URL + prefix
		preview := read(server.Client().Get(base + w.at("&action=delete"))) //nolint:bodyclose // read closes it
		target, form := preview.form()
		read(server.Client().Get(base + preview.find(`stylesheet" href="([^"]*)"`))).has("--accent") //nolint:bodyclose // read closes it
		read(server.Client().PostForm(base+target, form)).has("Deleted 1 dead letter.")              //nolint:bodyclose // read closes it
	}
}
