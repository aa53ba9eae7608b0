package ui_test

import (
	"cmp"
	"html"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology/deadletter"
	"github.com/millrace-go/millrace/topology/deadletter/ui"
)

func TestMain(m *testing.M) { testbroker.Main(m) }

var must = testrig.Must

// world is one queue and its page. Change its fields before the first request.
type world struct {
	*testrig.Rig
	t        *testing.T
	patience time.Duration
	page     ui.Config
	handler  http.Handler
	log      logLines
}

type logLines struct{ testrig.Log[string] }

func (l *logLines) Write(p []byte) (int, error) { l.Add(string(p)); return len(p), nil }

func (l *logLines) String() string { return strings.Join(l.All(), "") }

func newWorld(t *testing.T) *world { return &world{Rig: testrig.New(t), t: t} }

func (w *world) queue() *deadletter.Queue {
	q, err := deadletter.New(deadletter.Config{
		Connection: w.Config.Connection, Queue: w.Queue, Patience: cmp.Or(w.patience, testbroker.Patience), Logger: testrig.Quiet(),
	})
	must(w.t, err)
	return q
}

func (w *world) config() ui.Config {
	config := w.page
	config.Queues, config.Logger = append([]*deadletter.Queue{w.queue()}, config.Queues...), slog.New(slog.NewTextHandler(&w.log, nil))
	return config
}

// parked is a dead letter as the middleware makes it, with these headers changed.
func (w *world) parked(id, cause string, headers ...string) amqp.Publishing {
	table := amqp.Table{
		millrace.HeaderWorkQueue: w.Queue.Name, millrace.HeaderFailureReason: "exhausted", millrace.HeaderFailureError: cause,
		millrace.HeaderFailureCategory: "transient", millrace.HeaderLastFailure: "2020-01-02T00:00:00Z",
	}
	for pair := range slices.Chunk(headers, 2) {
		table[pair[0]] = pair[1]
	}
	return amqp.Publishing{MessageId: id, Body: []byte(id), Headers: table}
}

func (w *world) put(msgs ...amqp.Publishing) {
	w.Declare()
	w.Node.Publish(w.t, "", w.DLQ(), msgs...)
}

func (w *world) at(query string) string { return "?queue=" + w.Queue.Name + query }

// request is a POST if it has a form.
func request(query string, form url.Values, headers ...string) *http.Request {
	r := httptest.NewRequest(http.MethodGet, "http://localhost/"+query, nil)
	if form != nil {
		r = httptest.NewRequest(http.MethodPost, "http://localhost/"+query, strings.NewReader(form.Encode()))
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	for pair := range slices.Chunk(headers, 2) {
		if r.Header.Set(pair[0], pair[1]); pair[0] == "Host" {
			r.Host = pair[1]
		}
	}
	return r
}

func (w *world) do(r *http.Request, status int) answer {
	w.t.Helper()
	if w.handler == nil {
		var err error
		w.handler, err = ui.New(w.config())
		must(w.t, err)
	}
	got := httptest.NewRecorder()
	if w.handler.ServeHTTP(got, r); got.Code != status {
		w.t.Fatalf("%s %s: status %d, want %d\n%s", r.Method, r.URL, got.Code, status, got.Body)
	}
	return answer{w.t, got.Header(), got.Body.String()}
}

func (w *world) get(query string) answer {
	w.t.Helper()
	return w.do(request(query, nil), http.StatusOK)
}

// confirm sends a preview's form, and follows the redirect.
func (w *world) confirm(preview answer) answer {
	w.t.Helper()
	return w.get(w.do(request(preview.form()), http.StatusSeeOther).header.Get("Location"))
}

type answer struct {
	t      *testing.T
	header http.Header
	body   string
}

func (a answer) has(texts ...string) answer {
	a.t.Helper()
	for _, text := range texts {
		if !strings.Contains(a.body, text) {
			a.t.Fatalf("%q is missing from:\n%.8000s", text, a.body)
		}
	}
	return a
}

func (a answer) lacks(texts ...string) answer {
	a.t.Helper()
	for _, text := range texts {
		if strings.Contains(a.body, text) {
			a.t.Fatalf("%q is in:\n%.8000s", text, a.body)
		}
	}
	return a
}

func (a answer) find(pattern string) string {
	a.t.Helper()
	found := regexp.MustCompile(pattern).FindStringSubmatch(a.body)
	if found == nil {
		a.t.Fatalf("nothing matches %s in:\n%.8000s", pattern, a.body)
	}
	return html.UnescapeString(found[1])
}

// link is the address of the first link with this text.
func (a answer) link(text string) string {
	a.t.Helper()
	return a.find(`href="([^"#]*)[^"]*">` + regexp.QuoteMeta(text) + `</a>`)
}

func (a answer) form() (string, url.Values) {
	a.t.Helper()
	form := url.Values{}
	for _, name := range []string{"change", "count", "newest"} {
		form.Set(name, a.find(`name="`+name+`" value="([^"]*)"`))
	}
	return a.find(`method="post" action="([^"]*)"`), form
}
