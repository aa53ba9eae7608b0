package doctor_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/doctor"
)

func TestMain(m *testing.M) { testbroker.Main(m) }

var must = testrig.Must

func managed(t *testing.T, more ...testbroker.Option) *testbroker.Node {
	return testbroker.Private(t, append(more, testbroker.WithManagement(), testbroker.WithoutStrict())...)
}

// world is a vhost of its own, with the queue "orders" and a ladder.
type world struct {
	t      *testing.T
	node   *testbroker.Node
	vhost  string
	conn   *amqp.Connection
	config doctor.Config
}

var (
	orders = topology.Queue{Name: "orders", Bindings: []topology.Binding{{Exchange: "shop", Key: "order.*"}}}
	vhosts atomic.Int64
)

// emptyWorld has a vhost whose name a shell would split.
func emptyWorld(t *testing.T, node *testbroker.Node) *world {
	w := &world{t: t, node: node, vhost: fmt.Sprintf("it's/$v %d", vhosts.Add(1))}
	node.AddVhost(t, w.vhost)
	w.config = doctor.Config{
		Connection: millrace.Connection{URLs: []string{node.URLFor("guest", "guest", w.vhost)}},
		URL:        node.ManagementURL("guest", "guest"),
	}
	var err error
	w.conn, err = amqp.Dial(w.config.Connection.URLs[0])
	must(t, err)
	t.Cleanup(func() { w.conn.Close() })
	return w
}

func newWorld(t *testing.T, node *testbroker.Node) *world {
	w := emptyWorld(t, node)
	w.declare(orders)
	return w
}

// declare also adds the queue to those that are examined.
func (w *world) declare(q topology.Queue) {
	w.t.Helper()
	must(w.t, q.DeclareOn(w.conn.Channel))
	w.config.Queues = append(w.config.Queues, doctor.Queue{Layout: q})
}

func (w *world) ladder(l topology.Ladder) {
	w.t.Helper()
	plan, err := l.Plan(time.Second)
	must(w.t, err)
	must(w.t, plan.DeclareOn(w.conn.Channel))
}

// foreign declares a work queue as its owner would, and Millrace's side queues for it.
func (w *world) foreign(name string, arguments amqp.Table) {
	w.t.Helper()
	w.queue(name, arguments)
	w.declare(topology.Queue{Name: name, Declare: topology.SideQueuesOnly, Retry: topology.Retry{Attempts: 1}})
}

func (w *world) queue(name string, arguments amqp.Table) {
	w.t.Helper()
	_, err := w.channel().QueueDeclare(name, true, false, false, false, arguments)
	must(w.t, err)
}

func (w *world) channel() *amqp.Channel {
	w.t.Helper()
	ch, err := w.conn.Channel()
	must(w.t, err)
	return ch
}

func (w *world) delete(queue string) {
	w.t.Helper()
	_, err := w.channel().QueueDelete(queue, false, false, false)
	must(w.t, err)
}

func (w *world) publish(queue string, body []byte) {
	w.t.Helper()
	ch := w.channel()
	defer ch.Close()
	must(w.t, ch.Confirm(false))
	confirm, err := ch.PublishWithDeferredConfirm("", queue, true, false, amqp.Publishing{Body: body})
	must(w.t, err)
	confirm.Wait()
}

// awaitPending waits until a message has left the queue and not arrived in the next.
func (w *world) awaitPending(queue string) {
	testbroker.Eventually(w.t, "a pending dead letter", func() bool {
		return bytes.Contains(w.api(http.MethodGet, "queues/VHOST/"+queue+"?columns=messages_dlx", ""), []byte(":1}"))
	})
}

// stallBehindAFullQueue leaves a retry that its work queue refuses.
func (w *world) stallBehindAFullQueue() {
	w.declare(topology.Queue{Name: "small", MaxLength: 1, Retry: topology.Retry{Delays: topology.FixedDelay(time.Millisecond)}})
	for _, queue := range []string{"small", "small", "small", "small.retry.1ms"} {
		w.publish(queue, nil)
	}
}

// api calls the management API as an administrator. VHOST in the path stands for the world's.
func (w *world) api(method, path, body string) []byte {
	w.t.Helper()
	path = strings.Replace(path, "VHOST", url.PathEscape(w.vhost), 1)
	request, err := http.NewRequestWithContext(w.t.Context(), method, w.node.ManagementURL("guest", "guest")+"/api/"+path, strings.NewReader(body))
	must(w.t, err)
	request.Close = true
	request.Header.Set("Content-Type", "application/json")
	response, err := http.DefaultClient.Do(request)
	must(w.t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode >= http.StatusMultipleChoices {
		w.t.Fatalf("%s %s: %s %s %v", method, path, response.Status, answer, err)
	}
	return answer
}

func (w *world) policy(pattern, definition string) { w.setPolicy("policies", pattern, definition) }

func (w *world) setPolicy(kind, pattern, definition string) {
	w.t.Helper()
	applyTo := map[string]string{"policies": "all", "operator-policies": "queues"}[kind]
	w.api(http.MethodPut, kind+"/VHOST/theirs", fmt.Sprintf(`{"pattern":%q,"definition":%s,"priority":7,"apply-to":%q}`, pattern, definition, applyTo))
}

// rewrite puts a proxy before the API that changes its answers, for what one healthy node cannot show.
func (w *world) rewrite(change func(path string, answer []byte) []byte) {
	server := httptest.NewServer(http.HandlerFunc(func(to http.ResponseWriter, r *http.Request) {
		_, _ = to.Write(change(r.URL.Path, w.api(http.MethodGet, strings.TrimPrefix(r.URL.RequestURI(), "/api/"), "")))
	}))
	w.t.Cleanup(server.Close)
	w.config.URL = server.URL
}

func (w *world) answer(suffix, answer string) {
	w.rewrite(func(path string, actual []byte) []byte {
		if strings.HasSuffix(path, suffix) {
			return []byte(answer)
		}
		return actual
	})
}

func (w *world) replace(old, with string) {
	w.rewrite(func(_ string, actual []byte) []byte { return bytes.ReplaceAll(actual, []byte(old), []byte(with)) })
}

func (w *world) check() doctor.Report {
	w.t.Helper()
	report, err := doctor.Check(w.t.Context(), w.config)
	must(w.t, err)
	return report
}

func show(report doctor.Report) string {
	text, _ := json.MarshalIndent(report, "", "  ")
	return string(text)
}

func (w *world) wantClean() doctor.Report {
	w.t.Helper()
	report := w.check()
	if len(report.Hazards) > 0 || report.Brokers[0].Trouble != "" {
		w.t.Fatalf("not clean: %s", show(report))
	}
	return report
}

// found is a hazard that is no error, so that a test may leave it unused.
type found millrace.Hazard

// wantOne waits for a hazard, since statistics lag, and fails unless it is the only one and has the texts.
func (w *world) wantOne(kind millrace.HazardKind, texts ...string) found {
	w.t.Helper()
	var report doctor.Report
	testbroker.Eventually(w.t, "a hazard", func() bool {
		report = w.check()
		return len(report.Hazards) > 0 || report.Brokers[0].Trouble != ""
	})
	if len(report.Hazards) != 1 || report.Hazards[0].Kind != kind || report.Hazards[0].Fix == "" ||
		slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(report.Hazards[0].Error(), text) }) {
		w.t.Fatalf("want one %s with %q: %s", kind, texts, show(report))
	}
	w.t.Logf("%s: %v", report.Hazards[0].Severity, report.Hazards[0])
	return found(report.Hazards[0])
}

// cure pastes the fix into a shell, and waits for the broker to be clean.
func (w *world) cure(h found) {
	w.t.Helper()
	w.cureAll([]millrace.Hazard{millrace.Hazard(h)})
}

func (w *world) cureAll(hazards []millrace.Hazard) {
	w.t.Helper()
	for _, h := range hazards {
		w.node.Shell(w.t, h.Fix)
	}
	var report doctor.Report
	defer func() {
		if w.t.Failed() {
			w.t.Log(show(report))
		}
	}()
	testbroker.Eventually(w.t, "the hazard to go", func() bool { report = w.check(); return len(report.Hazards) == 0 })
}

func (w *world) is4() bool { return !strings.HasPrefix(w.node.Version(), "3.") }

func wantAmong(t *testing.T, lines []string, text string) {
	t.Helper()
	if !strings.Contains(strings.Join(lines, "\n"), text) {
		t.Errorf("no %q in %q", text, lines)
	}
}
