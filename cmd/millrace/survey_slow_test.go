//go:build slow

package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testcron"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func TestSlowTheManagementAPIFindsQueues(t *testing.T) {
	t.Parallel()
	node := testbroker.Private(t, testbroker.WithManagement())
	node.AddUser(t, "ops", "hunter2")
	node.SetTag(t, "ops", "management") // and not monitoring
	node.SetPermissions(t, "ops", "/", testbroker.AllowAll())
	address := node.ManagementURL("ops", "hunter2")
	t.Run("all", func(t *testing.T) {
		for name, test := range map[string]func(*world, string){
			"dead letters": findsDeadLetters, "held letters": findsHeldLetters, "hazards": findsHazards, "waits": findsWaits,
			"peeks": peeksHarmlessly, "the page": findsQueuesThatAppearLater, "shards": findsQueuesOnShards,
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				rig := testrig.On(t, node)
				rig.Queue.Retry.Delays = topology.FixedDelay(time.Hour)
				test(&world{Rig: rig, shell: shell{t: t, url: node.URL()}, q: rig.Queue.Name}, "--management-url="+address)
			})
		}
	})
}

// found returns the lines of "status --json" whose dead-letter queue's name has a prefix, as "DLQ<WORK=DEPTH" without it.
func (r result) found(prefix string) (lines []string) {
	for _, h := range r.objects() {
		if strings.HasPrefix(h["dead_letter_queue"].(string), prefix) {
			lines = append(lines, strings.ReplaceAll(fmt.Sprint(h["dead_letter_queue"], "<", h["queue"], "=", h["dead_letters"]), prefix, ""))
		}
	}
	slices.Sort(lines)
	return lines
}

func findsDeadLetters(w *world, api string) {
	t, p := w.t, w.q+"-"
	for _, name := range []string{"a", "b"} {
		w.run(0, "topology", "apply", p+name, "--dlq", p+"attic", "--delays=7m", "--yes")
	}
	w.run(0, "topology", "apply", "--ladder=100ms", "--ladder-name", p+"late", "--yes")
	ch := w.Node.Channel(t)
	must(t, ch.ExchangeDeclare(p+"x", "fanout", true, false, false, false, nil))
	for _, name := range []string{"pay", "pay_error", "pay_skipped", "jobs", "cellar", "mail", "log.error"} {
		w.declareClassic(p+name, nil)
	}
	w.declareClassic(p+"soon", amqp.Table{"x-message-ttl": int64(3_600_000), "x-dead-letter-exchange": "", "x-dead-letter-routing-key": p + "mail"})
	must(t, ch.QueueBind(p+"cellar", "", p+"x", false, nil))
	w.Node.SetPolicy(t, p, "^"+p+"jobs$", map[string]any{"dead-letter-exchange": p + "x"})
	for _, name := range []string{"attic", "attic", "pay_error", "cellar", "mail", "soon", "log.error", "a.retry.7m"} {
		w.Node.Publish(t, "", p+name, amqp.Publishing{})
	}
	equal(t, w.run(exitUnhealthy, "status", api, "--json").found(p),
		"attic<a=2", "attic<b=2", "cellar<jobs=1", "late.orphans<=0", "pay_error<pay=1", "pay_skipped<pay=0")
	w.run(exitUnhealthy, "status", api).says(p+"attic 2 "+p+"a 0 1 0 shared with "+p+"b", p+"pay 0 unknown 0", "Passed over "+p+"log.error").lacks("hunter2")

	equal(t, w.run(exitUnhealthy, "status", p+"jobs", p+"pay", api, "--json").found(p), "cellar<jobs=1", "pay_error<pay=1", "pay_skipped<pay=0")
	w.run(exitUnhealthy, "status", p+"pay", api).lacks("hazard")
	w.run(exitUnhealthy, "status", p+"a", api).says(p+"a.retry.7m retry 1", "shared with").lacks("missing")
	w.run(0, "waiting", api).says(p+"soon "+p+"mail 1h 1", p+"a.retry.7m "+p+"a 7m 1")

	testcron.Run(w.Rig, p+"cron", p+"sweep")
	w.run(0, "schedules", "pause", p+"sweep", api, "--yes").says("Paused " + p + "sweep on " + p + "cron")
}

// The statistics of a queue that is so new show nothing.
func findsHeldLetters(w *world, api string) {
	w.Declare()
	w.fill(2)
	deliveries, err := w.Node.Channel(w.t).Consume(w.DLQ(), "", false, false, false, false, nil)
	must(w.t, err)
	testrig.Await(w.t, "a dead letter", deliveries)
	testrig.Await(w.t, "a dead letter", deliveries)
	w.run(exitUnhealthy, "status", w.q, "--min-consumers=0", api).says("has 2 dead letters", "2 held by a consumer")

	w.Queue.Name = testbroker.Name(w.t)
	w.Declare()
	w.fill(3)
	w.holdAsAnn(3)
	equal(w.t, w.run(exitUnhealthy, "status", api, "--json").says("held by ann").found(w.Queue.Name), ".dlq<=3")
}

func findsHazards(w *world, api string) {
	w.Declare()
	byVariable := func(code int) result {
		cmd := w.command("status", w.q, "--min-consumers=0")
		cmd.Env = append(cmd.Env, managementVariable+"="+strings.TrimPrefix(api, "--management-url="))
		out, _ := cmd.CombinedOutput()
		if cmd.ProcessState.ExitCode() != code {
			w.t.Fatalf("exit code %d, want %d\n%s", cmd.ProcessState.ExitCode(), code, out)
		}
		return result{t: w.t, stdout: string(out)}
	}
	w.Node.SetPolicy(w.t, w.q, "^"+w.q+"$", map[string]any{"overflow": "drop-head"})
	byVariable(0).says("hazard (critical)", "Fix: ", "turns off at-least-once")
	w.run(exitUnhealthy, "status", w.q, "--min-consumers=0", api).says("turns off at-least-once")
	w.Node.SetPolicy(w.t, w.q, "^"+w.q+".dlq$", map[string]any{"message-ttl": 60000})
	byVariable(exitUnhealthy).says("deletes dead letters at that age")

	w.declareClassic(w.q+"-x.poison", nil)
	w.Node.SetPolicy(w.t, w.q+"x", "^"+w.q+"-x", map[string]any{"message-ttl": 60000})
	w.run(exitUnhealthy, "status", w.q+"-x.poison", api).says("deletes dead letters at that age")
}

func findsWaits(w *world, api string) {
	t := w.t
	w.Start(router.Consumer{}, func(*message.Message) error { return errors.New("down") })
	before := time.Now().Truncate(time.Second)
	w.Send("order-1")
	w.Node.WaitDepth(t, w.q+".retry.1h", 1)
	ladder := "--ladder-name=" + w.Config.Ladder.Name
	id := w.run(0, "publish", w.q, "later", "--delay=1h", ladder, "--json").objects()[0]["id"]
	var got []any
	for _, o := range w.run(0, "waiting", w.q, api, ladder, "--show=5", "--json").objects() {
		m := o["messages"].([]any)[0].(map[string]any)
		got = append(got, m["id"], m["attempts"], m["queue"], m["due_is_latest"])
		due, err := time.Parse(time.RFC3339, m["due"].(string))
		must(t, err)
		if due.Before(before.Add(time.Hour)) || due.After(time.Now().Add(time.Hour+time.Second)) {
			t.Errorf("%s is due at %v, which is not an hour after %v", m["id"], due, before)
		}
	}
	equal(t, got, "order-1", 1.0, any(w.q), nil, id, 0.0, any(w.q), true)

	w.Node.SetPolicy(t, w.q, "^"+w.q+".retry", map[string]any{"delivery-limit": 1})
	w.run(0, "waiting", w.q, api, "--show=5").says("not shown, since a look counts towards its delivery limit").lacks("order-1")
}

// If a peek showed on a message, its consumer would take it for one that may have caused a crash.
func peeksHarmlessly(w *world, api string) {
	w.Queue.Retry.Delays = topology.FixedDelay(5 * time.Second)
	w.Declare()
	var want, got []string
	for peeked := false; !peeked; { // on a slow machine, they may leave first
		var msgs []amqp.Publishing
		for _, id := range testrig.Numbers(fmt.Sprint("m", len(want), "-"), 6) {
			msgs, want = append(msgs, amqp.Publishing{MessageId: id}), append(want, id+" false")
		}
		w.Node.Publish(w.t, "", w.q+".retry.5s", msgs...)
		for range 3 {
			shown, _ := w.run(0, "waiting", w.q, api, "--show=4", "--json").objects()[0]["messages"].([]any)
			if peeked = peeked || len(shown) > 0; len(shown) > 4 || len(want) > 60 {
				w.t.Fatalf("%d were shown, after %d were sent", len(shown), len(want))
			}
		}
	}
	for _, d := range w.Node.Take(w.t, w.q, len(want)) {
		got = append(got, fmt.Sprint(d.MessageId, " ", d.Redelivered))
	}
	equal(w.t, got, want...)
}

func findsQueuesThatAppearLater(w *world, api string) {
	t := w.t
	cmd := w.command("ui", api, "--listen=127.0.0.1:0", "--json")
	pipe, err := cmd.StdoutPipe()
	must(t, err)
	wait := w.start(cmd)
	var listening struct{ URL string }
	must(t, json.NewDecoder(pipe).Decode(&listening))
	shows := func(query, text string) {
		testbroker.Eventually(t, text, func() bool {
			request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, listening.URL+query, nil)
			must(t, err)
			request.Close = true
			response, err := http.DefaultClient.Do(request)
			must(t, err)
			defer response.Body.Close()
			body, err := io.ReadAll(response.Body)
			must(t, err)
			return strings.Contains(string(body), text)
		})
	}
	shows("?queue="+w.q, "No such queue")
	w.Declare()
	w.fill(1)
	shows("?queue="+w.q, "timed out")
	shows("", `href="?queue=`+w.q+`"><b>1</b> dead letter`)
	shows("", "The doctor checked")
	shows("?dlq="+w.q, "No such queue") // a work queue cannot be opened as a dead-letter queue
	must(t, cmd.Process.Signal(os.Interrupt))
	equal(t, []int{wait()}, 0)
}

func findsQueuesOnShards(w *world, api string) {
	w.Shards(2)
	flags := []string{"status", "--json"}
	for _, shard := range w.Config.Connection.Shards {
		w.Node.SetPermissions(w.t, "ops", shard.URLs[0][strings.LastIndex(shard.URLs[0], "/")+1:], testbroker.AllowAll())
		one := shell{t: w.t, url: shard.URLs[0]}
		for _, name := range []string{w.q, w.q + shard.Name} {
			one.run(0, "topology", "apply", name, "--retry-in-place", "--yes")
			one.run(0, "publish", name+".dlq", "x")
		}
		flags = append(flags, "--shard="+shard.Name+"="+shard.URLs[0], strings.Replace(api, "=", "="+shard.Name+"=", 1))
	}
	equal(w.t, w.run(exitUnhealthy, flags...).found(w.q), ".dlq<=2", "s0.dlq<s0=1", "s1.dlq<s1=1")

	down := w.Node.Proxy(w.t)
	down.Down()
	flags[len(flags)-1] = "--management-url=s1=" + down.Addr()
	w.run(exitUnhealthy, flags...).says("queues may be missing", `shard "s1"`)
}
