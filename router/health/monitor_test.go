package health_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/health"
)

// The router's own tests check the monitor on a real broker.
func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type fake struct {
	*health.Monitor
	t      *testing.T
	emit   func(millrace.Event)
	alerts testrig.Log[string]
	seen   int

	mu       sync.Mutex
	status   router.Status
	consumer millrace.ConsumerStatus
}

func (f *fake) OnEvent(emit func(millrace.Event)) func() { f.emit = emit; return func() {} }

func (f *fake) Status() router.Status {
	f.mu.Lock()
	defer f.mu.Unlock()
	s := f.status
	s.Consumers = []millrace.ConsumerStatus{f.consumer}
	return s
}

// after makes a change, lets the monitor look, and checks the alerts since the last call.
func (f *fake) after(wait time.Duration, change func(), want ...string) {
	f.t.Helper()
	f.mu.Lock()
	change()
	f.mu.Unlock()
	time.Sleep(wait)
	synctest.Wait()
	got := f.alerts.All()[f.seen:]
	if f.seen += len(got); !slices.Equal(got, want) {
		f.t.Errorf("alerts %q, want %q", got, want)
	}
}

func (f *fake) attempts(n int, took time.Duration, err error) func() {
	return func() {
		for range n {
			f.emit(millrace.Event{Kind: millrace.EventProcessed, Handler: "h", Duration: took, Err: err, Category: millrace.CategoryOf(err)})
		}
	}
}

func (f *fake) depth(role string, n int) func() {
	return func() { f.consumer.Depths = []millrace.QueueDepth{{Role: role, Messages: n}} }
}

// codes are those of the whole report, liveness and readiness.
func (f *fake) codes(want string) {
	f.t.Helper()
	var got []string
	for _, handler := range []http.Handler{f.Monitor, f.Liveness(), f.Readiness()} {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
		var r health.Report
		if err := json.Unmarshal(w.Body.Bytes(), &r); err != nil || r.Goroutines == 0 || r.HeapBytes == 0 {
			f.t.Errorf("%s: %v", w.Body, err)
		}
		got = append(got, fmt.Sprint(w.Code))
	}
	if text := fmt.Sprint(f.Report().Status, " ", strings.Join(got, " ")); text != want {
		f.t.Errorf("got %s, want %s", text, want)
	}
}

func watch(t *testing.T, test func(*fake)) {
	synctest.Test(t, func(t *testing.T) {
		f := &fake{
			t: t, status: router.Status{Running: true, Publisher: millrace.Connected},
			consumer: millrace.ConsumerStatus{Queue: "q", Handler: "h", State: millrace.Consuming, Timeout: 30 * time.Second},
		}
		var err error
		f.Monitor, err = health.New(f, health.Config{Logger: testrig.Quiet(), OnAlert: func(a health.Alert) {
			f.alerts.Add(fmt.Sprintf("%s %s>%s", a.Check, a.Previous, a.Level))
		}})
		testrig.Must(t, err)
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		go f.Run(ctx)
		test(f)
	})
}

const tick, window = time.Second, 5 * time.Minute

func nothing() {}

func TestEachThresholdAlertsOnceForEachChangeOfLevel(t *testing.T) {
	watch(t, func(f *fake) {
		f.after(tick, f.depth("work", 999))
		f.codes("healthy 200 200 200")
		f.after(time.Minute, f.depth("work", 1000), "queue_depth ok>warning")
		f.codes("degraded 200 200 200")
		f.after(tick, f.depth("work", 5000), "queue_depth warning>critical")
		f.codes("unhealthy 503 200 200")
		f.after(tick, f.depth("retry", 5000), "queue_depth critical>ok")

		f.after(tick, f.attempts(1, 30*time.Second, nil), "handling_time ok>warning")
		f.after(tick, f.attempts(1, 120*time.Second, nil), "handling_time warning>critical")
		f.after(window+tick, nothing, "handling_time critical>ok")

		failure := errors.New("flaky")
		f.after(tick, f.attempts(4, 0, failure))
		f.after(tick, f.attempts(96, 0, nil))
		f.after(tick, f.attempts(2, 0, failure), "error_rate ok>warning")
		f.after(tick, f.attempts(11, 0, failure), "error_rate warning>critical")
		if c := f.Report().Consumers[0]; c.Attempts != 113 || c.PerSecond != 113.0/300 || c.ErrorRate != 17.0/113 {
			t.Errorf("figures: %+v", c)
		}
		f.after(window+tick, nothing, "error_rate critical>ok")
	})
}

func TestDeadLettersCountWhoeverParkedThemAndOnlyWhenNew(t *testing.T) {
	watch(t, func(f *fake) {
		f.after(tick, f.depth("dead-letter", 7000))
		f.after(tick, f.depth("dead-letter", 7010), "dead_letters ok>warning")
		f.after(tick, f.depth("dead-letter", 7050), "dead_letters warning>critical")
		f.after(window+10*tick, nothing, "dead_letters critical>ok")
		f.after(tick, func() {
			for range 10 {
				f.emit(millrace.Event{Kind: millrace.EventParked, Handler: "h"})
			}
		}, "dead_letters ok>warning")
	})
}

func TestAConfigurationFailureAlertsAtOnce(t *testing.T) {
	watch(t, func(f *fake) {
		f.after(0, f.attempts(1, 0, millrace.Categorize(errors.New("no API key"), millrace.CategoryConfiguration)), "configuration ok>critical")
		f.after(window+tick, nothing, "configuration critical>ok")
	})
}

func TestOnlyWhatARestartCouldCureFailsLiveness(t *testing.T) {
	watch(t, func(f *fake) {
		f.after(59*tick, func() { f.consumer.WaitingSince = time.Now() })
		f.after(tick, nothing, "progress ok>critical")
		f.codes("unhealthy 503 503 503")
		f.after(tick, func() { f.consumer.Held = 1 }, "held ok>warning")
		f.codes("unhealthy 503 200 503")
		f.after(tick, func() { f.consumer.Held, f.consumer.State = 0, millrace.Paused }, "consuming ok>warning", "held warning>ok", "progress critical>ok")
		f.codes("degraded 200 200 200")
		f.after(tick, func() { f.consumer.State, f.status.Publisher = millrace.Interrupted, millrace.Disconnected }, "publisher ok>warning", "consuming warning>critical")
		f.codes("unhealthy 503 200 503")
		f.after(time.Minute, func() { f.status = router.Status{Closed: true} })
		f.codes("unhealthy 503 503 503")
	})
}

func TestAStartUpAlertsOnlyIfItIsSlow(t *testing.T) {
	watch(t, func(f *fake) {
		f.after(30*tick, func() { f.status.Running = false })
		f.codes("unhealthy 503 200 503")
		f.after(tick, nothing, "running ok>critical")
	})
}

func TestAWrongConfigNamesTheField(t *testing.T) {
	for want, config := range map[string]health.Config{
		"QueueDepth": {QueueDepth: health.Threshold[int]{Warning: 9000}},
		"ErrorRate":  {ErrorRate: health.Threshold[float64]{Warning: 5, Critical: 15}},
		"Window":     {Window: 300},
		"StallAfter": {StallAfter: -1},
	} {
		if _, err := health.New(&fake{}, config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the error should mention %s: %v", want, err)
		}
	}
}
