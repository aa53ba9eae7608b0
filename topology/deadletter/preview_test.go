package deadletter_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func (w *world) previewOf(f deadletter.Filter) *deadletter.Preview {
	var p deadletter.Preview
	for _, l := range w.letters(f) {
		p.Add(l)
	}
	return &p
}

// otherQueue is another service's.
func (w *world) otherQueue() string {
	other := testrig.On(w.t, w.Node)
	other.Declare()
	return other.Queue.Name
}

func TestAChangeTakesOnlyWhatItsPreviewCounted(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("twin"), w.parked("gone"), w.parked("twin"), w.parked("twin"))
	p := w.previewOf(deadletter.Filter{Limit: 3})
	_, err := w.queue().Delete(t.Context(), deadletter.Filter{IDs: []string{"gone"}})
	must(t, err)
	w.put(w.parked("new"), w.parked("twin"))

	w.expect(new(deadletter.Preview).Bind(all))
	w.expect(p.Bind(deadletter.Filter{Match: func(deadletter.Letter) bool { return false }}))
	w.expect(p.Bind(all), "twin", "twin")
	_, err = w.queue().Delete(t.Context(), p.Bind(all))
	must(t, err)
	w.expect(all, "twin", "new", "twin")
}

func TestTargetsSayWhereEachLetterGoesAndWarn(t *testing.T) {
	w := newWorld(t)
	idle := w.otherQueue()
	_, err := w.Node.Channel(t).Consume(w.Queue.Name, "", false, false, false, false, nil)
	must(t, err)
	for queue, n := range map[string]int{w.Queue.Name: 5, idle: 4, "no-such-queue": 3, w.DLQ(): 1} {
		w.put(slices.Repeat([]amqp.Publishing{w.parked("a", millrace.HeaderWorkQueue, queue)}, n)...)
	}
	w.put(amqp.Publishing{Body: []byte("bare")}, amqp.Publishing{Body: []byte("bare too")})
	p := w.previewOf(all)

	targets, err := w.queue().Targets(t.Context(), p, "")
	must(t, err)
	want := []struct{ facts, warning string }{
		{"5 " + w.Queue.Name + " 1 false", ""},
		{"4 " + idle + " 0 false", "has no consumer"},
		{"3 no-such-queue -1 true", "does not exist"},
		{"2 " + w.Queue.Name + " 1 false", "origin of 2 dead letters is unknown, and may be another service. The replay assumes " + w.Queue.Name},
		{"1 nowhere -1 true", "Unless a queue is named"},
	}
	if len(targets) != len(want) || p.UnknownOrigin() != 2 {
		t.Fatalf("%#v; %d of unknown origin", targets, p.UnknownOrigin())
	}
	for i, got := range targets {
		facts, warning := fmt.Sprint(got.Count, " ", got, " ", got.Consumers, " ", got.Missing), got.Warning()
		if facts != want[i].facts || !strings.Contains(warning, want[i].warning) || (warning == "") != (want[i].warning == "") {
			t.Errorf("got %q, %q, want %q", facts, warning, want[i])
		}
	}

	targets, err = w.queue().Targets(t.Context(), p, idle)
	if err != nil || len(targets) != 1 || targets[0] != (deadletter.Target{Destination: deadletter.Destination{Key: idle}, Count: 15}) {
		t.Errorf("%#v, %v", targets, err)
	}
}

func TestASlowLeaderIsNotTakenForAQueueWithoutConsumers(t *testing.T) {
	w := newWorld(t)
	_, err := w.Node.Channel(t).Consume(w.Queue.Name, "", false, false, false, false, nil)
	must(t, err)
	w.fill(1)
	p := w.previewOf(all)
	w.config.Patience = time.Second
	defer w.Node.SuspendLeader(t, w.Queue.Name)()

	targets, err := w.queue().Targets(t.Context(), p, "")
	if err != nil || targets[0].Consumers != -1 || !strings.Contains(targets[0].Warning(), "not known") {
		t.Errorf("%#v, %v", targets, err)
	}
}

func TestTargetsAndToAreCheckedOnEachShard(t *testing.T) {
	rig := testrig.New(t)
	rig.Shards(2)
	must(t, topology.Declare(t.Context(), rig.Config.Connection, rig.Queue))
	w := &world{Rig: rig, t: t, config: deadletter.Config{Connection: rig.Config.Connection, Queue: rig.Queue, Logger: testrig.Quiet()}}
	for i, shard := range rig.Config.Connection.Shards {
		conn, err := amqp.Dial(shard.URLs[0])
		must(t, err)
		channel, err := conn.Channel()
		must(t, err)
		if i == 0 {
			_, err = channel.QueueDeclare("on-one", true, false, false, false, nil)
		}
		must(t, errors.Join(err, channel.Confirm(false)))
		confirm, err := channel.PublishWithDeferredConfirm("", w.DLQ(), false, false, w.parked("twin"))
		must(t, err)
		confirm.Wait()
		must(t, conn.Close())
	}
	p := w.previewOf(all)

	targets, err := w.queue().Targets(t.Context(), p, "on-one")
	if err != nil || len(targets) != 2 || targets[0].Missing || !targets[1].Missing || targets[1].Shard != "s1" {
		t.Errorf("%#v, %v", targets, err)
	}
	_, err = w.queue().ReplayWith(t.Context(), p.Bind(all), deadletter.ReplayOptions{To: "on-one"})
	failsWith(t, err, "on-one on shard s1")
	if pass, err := w.queue().Replay(t.Context(), p.Bind(all), deadletter.Pace{Rate: 100, MaxReturns: 1}); err != nil || pass.Removed != 2 {
		t.Error(pass, err)
	}
}
