package management_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/management"
)

// The doctor's tests check the client on a real broker.
func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const overview = `{"rabbitmq_version":"4.2.5"}`

func serve(t *testing.T, handle http.HandlerFunc) string {
	server := httptest.NewServer(handle)
	t.Cleanup(server.Close)
	return server.URL
}

func open(ctx context.Context, url string) error {
	c, err := management.Open(ctx, management.Config{Connection: millrace.Connection{URLs: []string{"amqp://u:hunter2@unused/"}}, URL: url})
	if err == nil {
		c.Close()
	}
	return err
}

func TestAddressesAreReadAsPeopleTypeThem(t *testing.T) {
	for typed, want := range map[string]string{
		" http://h:15672/\n":                   "http://h:15672",
		"HTTPS://u:p%2F@h/api/":                "https://u:p%2F@h",
		"http://h:15672/api/overview":          "http://h:15672",
		"https://h/rabbit/api":                 "https://h/rabbit",
		"https://h/api/rabbit/index.html":      "https://h/api/rabbit",
		"http://h:15672/#/nodes/rabbit@h":      "http://h:15672",
		"http://h:15672#/queues":               "http://h:15672",
		"http://u:p@ss@h:1/prefix/?x=1#/queue": "http://u:p%40ss@h:1/prefix",
		"h":                                    "http://h:15672",
		"u:p@h:8080":                           "http://u:p@h:8080",
		"[::1]:15671":                          "https://[::1]:15671",
		"amqp://u:hunter2@h":                   "",
		"http://u:123/hunter2@h":               "",
		"http://u:123#hunter2@h":               "",
		"http://u:hunter2%@h":                  "",
		"http://":                              "",
	} {
		u, err := management.ParseURL(typed, false)
		if (err == nil) != (want != "") || err == nil && u.String() != want || err != nil && strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v and %v, want %q", typed, u, err, want)
		}
	}
}

func TestARedirectIsFollowedOnlyOnTheSameHost(t *testing.T) {
	var reached atomic.Bool
	other := serve(t, func(http.ResponseWriter, *http.Request) { reached.Store(true) })
	url := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch _, password, _ := r.BasicAuth(); {
		case strings.HasPrefix(r.URL.Path, "/away"):
			http.Redirect(w, r, other, http.StatusFound)
		case strings.HasPrefix(r.URL.Path, "/round"):
			http.Redirect(w, r, r.URL.Path, http.StatusFound)
		case strings.HasPrefix(r.URL.Path, "/moved"):
			http.Redirect(w, r, "/api/overview", http.StatusFound)
		case password == "hunter2":
			_, _ = fmt.Fprint(w, overview)
		}
	})
	if err := open(t.Context(), url+"/moved"); err != nil {
		t.Error(err)
	}
	for _, path := range []string{"/away", "/round"} {
		if err := open(t.Context(), url+path); err == nil || !strings.Contains(err.Error(), "redirects") || reached.Load() {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func TestABadAnswerIsBoundedAndHarmless(t *testing.T) {
	for want, handle := range map[string]http.HandlerFunc{
		"not that of RabbitMQ": func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprint(w, "<html>") },
		`401 Unauthorized ("\x1b[2J")`: func(w http.ResponseWriter, _ *http.Request) {
			http.Error(w, `{"reason":"\u001b[2J"}`, http.StatusUnauthorized)
		},
		"over 32 MiB": func(w http.ResponseWriter, _ *http.Request) {
			for chunk := make([]byte, 1<<20); ; {
				if _, err := w.Write(chunk); err != nil {
					return
				}
			}
		},
	} {
		if err := open(t.Context(), serve(t, handle)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if err := open(ctx, serve(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })); err == nil {
		t.Error("a silent server was taken for the API")
	}
}

func TestHTTPSTrustsWhatTheConnectionDoes(t *testing.T) {
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprint(w, overview) }))
	defer server.Close()
	roots := x509.NewCertPool()
	roots.AddCert(server.Certificate())
	conn := millrace.Connection{URLs: []string{"amqps://unused"}, TLS: &tls.Config{RootCAs: roots}}
	c, err := management.Open(t.Context(), management.Config{Connection: conn, URL: server.URL})
	if err != nil {
		t.Fatal(err)
	}
	c.Close()
}
