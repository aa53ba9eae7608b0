package cron

import (
	"context"
	"crypto/rand"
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
	t      *testing.T
	events testrig.Events
	ticks  testrig.Log[string]

	mu       sync.Mutex
	messages map[uint64]amqp.Delivery
	tags     uint64
	active   *turn
	refuse   func(ctx context.Context, key string) error
}

func inWorld(t *testing.T, test func(t *testing.T, w *world)) {
	synctest.Test(t, func(t *testing.T) { test(t, &world{t: t, messages: map[uint64]amqp.Delivery{}}) })
}

// turn is a leader's mailbox.
type turn struct {
	w       *world
	inbox   chan amqp.Delivery
	aborted bool
	stop    context.CancelFunc
	done    chan error
}

// lead starts a leader. It gets what the queue holds newest first, since no order
// is promised. The leader before is not told.
func (w *world) lead(schedules ...Schedule) *turn {
	ctx, stop := context.WithCancel(w.t.Context())
	tn := &turn{w: w, inbox: make(chan amqp.Delivery, 1000), stop: stop, done: make(chan error, 1)}
	w.ask(request{Op: opJoin})
	w.mu.Lock()
	w.active = tn
	for _, tag := range slices.Backward(slices.Sorted(maps.Keys(w.messages))) {
		tn.inbox <- w.messages[tag]
	}
	w.mu.Unlock()
	config := Config{Queue: "cron", Schedules: schedules, Logger: testrig.Quiet(), OnEvent: w.events.Record}.withDefaults()
	go func() { tn.done <- newLeader(config, newMonitor(config), tn, w.send).run(ctx, context.Background()) }()
	synctest.Wait()
	return tn
}

func (w *world) add(p amqp.Publishing) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.tags++
	d := amqp.Delivery{Acknowledger: acker{w: w}, DeliveryTag: w.tags, Type: p.Type, MessageId: p.MessageId, Body: p.Body}
	w.messages[w.tags] = d
	if w.active != nil && !w.active.aborted {
		w.active.inbox <- d
	}
}

func (w *world) ask(r request) {
	r.Version, r.ID = version, rand.Text()
	w.add(amqp.Publishing{Type: typeRequest, Body: encode(r)})
	synctest.Wait()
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

func (tn *turn) deliveries() <-chan amqp.Delivery    { return tn.inbox }
func (tn *turn) reply(string, amqp.Publishing) error { return nil }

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
