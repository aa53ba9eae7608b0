package ui_test

import (
	"context"
	"html"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"slices"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology/deadletter/ui"
)

var hiddenField = regexp.MustCompile(`type="hidden" name="([^"]*)" value="([^"]*)"`)

// filled is the page's POST form as a browser sends it, with these fields typed in.
func (a answer) filled(pairs ...string) (string, url.Values) {
	a.t.Helper()
	form := url.Values{}
	for _, field := range hiddenField.FindAllStringSubmatch(a.body, -1) {
		form.Add(field[1], html.UnescapeString(field[2]))
	}
	for pair := range slices.Chunk(pairs, 2) {
		form.Set(pair[0], pair[1])
	}
	return a.find(`method="post" action="([^"]*)"`), form
}

// href is the address of the link with this id.
func (a answer) href(id string) string {
	a.t.Helper()
	return a.find(`id="` + id + `"[^>]* href="([^"#]*)`)
}

// refs are those of the rows, in their order.
func (a answer) refs() (refs []string) {
	for _, box := range regexp.MustCompile(`name="ref" value="([^"]*)"`).FindAllStringSubmatch(a.body, -1) {
		refs = append(refs, box[1])
	}
	return refs
}

// submit returns where the form leads.
func (w *world) submit(page answer, pairs ...string) string {
	w.t.Helper()
	return w.do(request(page.filled(pairs...)), http.StatusSeeOther).header.Get("Location")
}

func (w *world) putNumbered(n int) {
	var msgs []amqp.Publishing
	for _, id := range testrig.Numbers("m", n) {
		msgs = append(msgs, w.parked(id, "failed"))
	}
	w.put(msgs...)
}

// startSlowReplay returns the address of a replay that has sent one letter, and will
// not send the next before the test ends.
func (w *world) startSlowReplay() string {
	w.t.Helper()
	job := w.submit(w.get(w.at("&action=replay")), "rate", "0.001")
	handler := w.handler
	w.t.Cleanup(func() { must(w.t, ui.Shutdown(context.Background(), handler)) })
	testbroker.Eventually(w.t, "the first letter to be counted", func() bool {
		return w.get(job+"&frame=1").find(`<progress[^>]* value="(\d+)"`) == "1"
	})
	return job
}

// answer takes any status but that of a page which could not be drawn.
func (w *world) answer(r *http.Request) answer {
	w.t.Helper()
	got := httptest.NewRecorder()
	if w.handler.ServeHTTP(got, r); got.Code == http.StatusInternalServerError {
		w.t.Fatalf("%s %s: %s", r.Method, r.URL, w.log.String())
	}
	return answer{w.t, got.Header(), got.Body.String()}
}
