package cron

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testrig"
)

func every(name, d string) Schedule { return Schedule{Name: name, Spec: "@every " + d, Queue: name} }

// world is a queue and the ticks' destinations, for leaders in a synctest bubble.
// Its clock starts at 2000-01-01T00:00:00Z.
type world struct {
	t       *testing.T
	events  testrig.Events
	ticks   testrig.Log[string]
	answers testrig.Log[answer]

	mu       sync.Mutex
	messages map[uint64]amqp.Delivery
	tags     uint64
	active   *turn
	refuse   func(ctx context.Context, key string) error
}

func inWorld(t *testing.T, test func(t *testing.T, w *world)) {
	synctest.Test(t, func(t *testing.T) { test(t, &world{t: t, messages: map[uint64]amqp.Delivery{}}) })
}

// turn is a replica's mailbox.
type turn struct {
	w       *world
	monitor *monitor
	inbox   chan amqp.Delivery
	aborted bool
	stop    context.CancelFunc
	done    chan error
}

// lead starts a leader. The leader before is not told.
func (w *world) lead(schedules ...Schedule) *turn {
	return w.start(Config{Schedules: schedules}).promote()
}

// start puts a replica in line.
func (w *world) start(config Config) *turn {
	config.Queue, config.Logger, config.OnEvent = "cron", testrig.Quiet(), w.events.Record
	config = config.withDefaults()
	ctx, stop := context.WithCancel(w.t.Context())
	tn := &turn{w: w, monitor: newMonitor(config), inbox: make(chan amqp.Delivery, 2000), stop: stop, done: make(chan error, 1)}
	l := newLeader(config, tn.monitor, tn, w.send)
	w.add(l.self.arrival().message())
	w.add(l.self.join(nil).message())
	go func() { tn.done <- l.run(ctx, context.Background()) }()
	synctest.Wait()
	return tn
}

// promote gives it what the queue holds, newest first, since no order is promised.
func (tn *turn) promote() *turn {
	w := tn.w
	w.mu.Lock()
	w.active = tn
	for _, tag := range slices.Backward(slices.Sorted(maps.Keys(w.messages))) {
		tn.inbox <- w.messages[tag]
	}
	w.mu.Unlock()
	w.add(amqp.Publishing{Type: typeMarker}) // in case it holds nothing
	synctest.Wait()
	return tn
}

func (w *world) add(p amqp.Publishing) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.tags++
	d := amqp.Delivery{Acknowledger: acker{w: w}, DeliveryTag: w.tags, Type: p.Type, MessageId: p.MessageId, ReplyTo: p.ReplyTo, Body: p.Body}
	w.messages[w.tags] = d
	if w.active != nil && !w.active.aborted {
		w.active.inbox <- d
	}
}

// ask returns the leader's answer, if there is a leader.
func (w *world) ask(r request) (a answer) {
	before := w.answers.Len()
	r.Version, r.ID = version, rand.Text()
	w.add(amqp.Publishing{Type: typeRequest, ReplyTo: replyQueue, Body: encode(r)})
	synctest.Wait()
	if all := w.answers.All(); len(all) > before {
		a = all[before]
	}
	return a
}

func (w *world) set(s Schedule) { w.ask(request{Op: opSet, Name: s.Name, Schedules: []Schedule{s}}) }

func (w *world) send(ctx context.Context, _, key string, msg *message.Message) error {
	w.mu.Lock()
	refuse := w.refuse
	w.mu.Unlock()
	if refuse != nil {
		if err := refuse(ctx, key); err != nil {
			return err
		}
	}
	w.ticks.Add(msg.UUID)
	return nil
}

func (w *world) refusing(refuse func(ctx context.Context, key string) error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.refuse = refuse
}

func (w *world) pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// stored returns the state, which must be all that the queue holds.
func (w *world) stored() *state {
	w.t.Helper()
	w.mu.Lock()
	defer w.mu.Unlock()
	all := slices.Collect(maps.Values(w.messages))
	if len(all) != 1 {
		w.t.Fatalf("the queue holds %d messages", len(all))
	}
	s, err := decodeState(all[0].Body)
	must(w.t, err)
	return s
}

// times returns the time of day of a schedule's ticks so far.
func (w *world) times(name string) (times []string) {
	for _, id := range w.ticks.All() {
		if tick, ok := strings.CutPrefix(id, name+"@"); ok {
			times = append(times, at(w.t, tick).Format(time.TimeOnly))
		}
	}
	return times
}

func (w *world) want(name, times string) {
	w.t.Helper()
	if got := strings.Join(w.times(name), " "); got != times {
		w.t.Fatalf("%s ticked at %q, want %q", name, got, times)
	}
}

type acker struct {
	amqp.Acknowledger
	w *world
}

func (a acker) Ack(tag uint64, _ bool) error {
	a.w.mu.Lock()
	defer a.w.mu.Unlock()
	delete(a.w.messages, tag)
	return nil
}

func (tn *turn) deliveries() <-chan amqp.Delivery { return tn.inbox }

func (tn *turn) reply(_ string, p amqp.Publishing) error {
	var a answer
	err := json.Unmarshal(p.Body, &a)
	tn.w.answers.Add(a)
	return err
}

func (tn *turn) post(p amqp.Publishing) error {
	tn.w.add(p)
	return nil
}

func (tn *turn) abort() {
	tn.w.mu.Lock()
	defer tn.w.mu.Unlock()
	if !tn.aborted {
		tn.aborted = true
		close(tn.inbox)
	}
}

func (tn *turn) crash() {
	tn.abort()
	if err := <-tn.done; err == nil {
		tn.w.t.Error("the leader did not notice")
	}
}
