package ui_test

import (
	"html"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testcron"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher/cron"
	"github.com/millrace-go/millrace/topology"
)

const (
	schedulesPage = "?view=schedules"
	oddSchedule   = `<img src=x>&"bills`
)

func (w *world) withSchedule() (_ *cron.Scheduler, stop func()) {
	w.Declare()
	w.page.Schedulers = []string{testbroker.Name(w.t)}
	return testcron.Run(w.Rig, w.page.Schedulers[0], oddSchedule)
}

// scheduleForm follows a button of the list, and returns the form that confirms it.
func (w *world) scheduleForm(button string) (string, url.Values) {
	w.t.Helper()
	asked := w.get(w.get(schedulesPage).lacks("<img src=x").find(`href="([^"]*)">` + button + `<`)).has(html.EscapeString(oddSchedule)).lacks("<img src=x")
	return asked.find(`method="post" action="([^"]*)"`), url.Values{"change": {asked.find(`name="change" value="([^"]*)"`)}}
}

func (w *world) sendScheduleForm(target string, form url.Values) answer {
	w.t.Helper()
	return w.get(w.do(request(target, form), http.StatusSeeOther).header.Get("Location")).lacks("<img src=x")
}

func TestAScheduleIsPausedResumedAndRunOnceForAFormSentTwice(t *testing.T) {
	w := newWorld(t)
	scheduler, _ := w.withSchedule()
	for _, step := range []struct {
		button, done string
		paused       bool
	}{{"Pause", "Paused", true}, {"Run now", "Its tick is", true}, {"Resume", "Resumed", false}} {
		target, form := w.scheduleForm(step.button)
		w.sendScheduleForm(target, form).has(step.done)
		w.sendScheduleForm(target, form).has(step.done)
		list, err := scheduler.List(t.Context())
		if must(t, err); list[0].Paused != step.paused {
			t.Fatalf("after %s, Paused is %t", step.button, list[0].Paused)
		}
	}
	if ticks, logged := w.Node.Depth(t, w.Queue.Name), strings.Count(w.log.String(), "a change from the page ended"); ticks != 1 || logged != 3 {
		t.Fatalf("%d ticks and %d changes, want 1 and 3:\n%s", ticks, logged, &w.log)
	}
}

func TestEachGuardKeepsAScheduleFromRunning(t *testing.T) {
	w := newWorld(t)
	w.withSchedule()
	target, form := w.scheduleForm("Run now")
	w.do(request(target, form, "Sec-Fetch-Site", "cross-site"), http.StatusForbidden)
	w.do(request(target, form, "Origin", "https://other.example"), http.StatusForbidden)
	w.do(request(target, form, "Host", "other.example"), http.StatusMisdirectedRequest)
	w.do(request(target, url.Values{}), http.StatusBadRequest)
	w.do(request(strings.Replace(target, "action=run", "action=remove", 1), form), http.StatusBadRequest)
	w.do(request(strings.Replace(target, w.page.Schedulers[0], w.Queue.Name, 1), form), http.StatusNotFound)
	w.do(request(strings.Replace(target, "bills", "other", 1), nil), http.StatusNotFound)

	w.handler, w.page.ReadOnly = nil, true
	w.get(schedulesPage).has("bills").lacks("Run now", "Pause")
	w.do(request(target, nil), http.StatusForbidden)
	w.do(request(target, form), http.StatusForbidden)

	w.handler, w.page.ReadOnly, w.page.Token = nil, false, "a-token-that-is-long-enough"
	w.do(request(schedulesPage, nil), http.StatusUnauthorized).lacks("bills")
	w.do(request(target, form), http.StatusUnauthorized)
	if ticks := w.Node.Depth(t, w.Queue.Name); ticks != 0 {
		t.Fatalf("%d ticks were published", ticks)
	}
}

func TestThePageSaysThatNoSchedulerRuns(t *testing.T) {
	w := newWorld(t)
	_, stop := w.withSchedule()
	target, form := w.scheduleForm("Pause")
	stop()
	testbroker.Eventually(t, "the scheduler's end", func() bool { return w.Node.Consumers(t, w.page.Schedulers[0]) == 0 })
	w.sendScheduleForm(target, form).has("Could not pause", "No scheduler is running")
	if !strings.Contains(w.log.String(), "a change from the page failed") {
		t.Fatalf("the log has only:\n%s", &w.log)
	}
	w.handler, w.page.Schedulers = nil, nil
	w.get(schedulesPage).has("--scheduler").lacks("No schedules")
}

func TestThePageShowsWhatWaitsAndWhatItCannotKnow(t *testing.T) {
	w := newWorld(t)
	w.Queue.Name += "<i>"
	w.Queue.Retry.Delays = topology.FixedDelay(time.Hour)
	w.put(w.parked("a", "failed"))
	retries := w.Queue.RetryQueue(time.Hour)
	w.Node.Publish(t, "", retries, amqp.Publishing{}, amqp.Publishing{})
	w.get("?view=waiting").has("<b>2</b>", "all due within 1h", "only the management API").lacks("<i>", "Show the next")
	w.do(request("?view=waiting&peek="+url.QueryEscape(retries), nil), http.StatusConflict)
	w.do(request("?view=waiting&peek="+url.QueryEscape(w.DLQ()), nil), http.StatusSeeOther)

	w.handler, w.Queue.Retry.Delays = nil, nil
	w.get("?view=waiting").has("Unknown for").lacks("Nothing is waiting", "<i>")
	deliveries, err := w.Node.Channel(t).Consume(w.DLQ(), "", false, false, false, false, nil)
	must(t, err)
	testrig.Await(t, "the dead letter", deliveries)
	w.get("").has(">unknown</span></dd>", "<b>?</b> dead letters", "a consumer may hold").lacks("<i>")
}
