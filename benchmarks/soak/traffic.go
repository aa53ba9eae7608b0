package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/benchmarks/internal/bed"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

const (
	maxOpen  = 5000            // messages sent and not yet accounted for
	patience = 5 * time.Minute // the broker may take 3 to move a retry
)

// traffic sends numbered messages. Of each 1,000, 50 fail once, and one each
// panics once, times out once, is malformed, always fails, and is sent twice.
type traffic struct {
	options
	router *router.Router
	relay  *bed.Relay
	layout []topology.Queue
	body   []byte

	sent                       int
	lastCut                    time.Time
	retried, parked, recovered atomic.Int64

	mu   sync.Mutex
	open map[int]bool
}

func withTraffic(ctx context.Context, broker *bed.Broker, o options, use func(*traffic) error) (err error) {
	t := &traffic{options: o, body: bed.Body(o.size), open: map[int]bool{}, lastCut: time.Now()}
	for range o.queues {
		t.layout = append(t.layout, topology.Queue{Name: bed.Name(), Retry: topology.Retry{Attempts: 3, Delays: topology.FixedDelay(100 * time.Millisecond)}})
	}
	if t.relay, err = broker.NewRelay(); err != nil {
		return err
	}
	defer t.relay.Close()
	return broker.WithQueues(ctx, t.layout, func() (err error) {
		t.router, err = router.New(router.Config{Connection: millrace.Connection{URLs: []string{t.relay.URL}}, Logger: bed.Quiet, OnEvent: t.count})
		if err != nil {
			return err
		}
		for _, queue := range t.layout {
			err = errors.Join(err, t.router.Handle(router.Consumer{
				Queue: queue, Workers: o.workers, Timeout: time.Second, Poison: middleware.PoisonConfig{JSON: true},
				Dedup:       &middleware.DedupConfig{Size: max(o.every/o.queues/2, 1)}, // full by the first reading
				DeadLetters: func(msg *message.Message) error { return t.account(msg) },
			}, t.handle))
		}
		ended := make(chan error, 1)
		go func() { ended <- t.router.Run(context.WithoutCancel(ctx)) }()
		if err = errors.Join(err, t.router.Ready(ctx)); err == nil {
			err = use(t)
		}
		_ = t.router.Close() // Run has the same result
		return errors.Join(err, <-ended)
	})
}

func (t *traffic) count(e millrace.Event) {
	switch e.Kind {
	case millrace.EventRetried:
		t.retried.Add(1)
	case millrace.EventParked:
		t.parked.Add(1)
	case millrace.EventRecovered:
		t.recovered.Add(1)
	}
}

func (t *traffic) handle(msg *message.Message) error {
	number, _ := strconv.Atoi(msg.UUID) // account reports a bad one
	switch kind, first := number%1000, middleware.Attempt(msg) == 1; {
	case first && kind%20 == 0, kind == 1:
		return errors.New("failing, as planned")
	case first && kind == 2:
		panic("as planned")
	case first && kind == 3:
		<-msg.Context().Done()
		return msg.Context().Err()
	}
	return t.account(msg)
}

func (t *traffic) account(msg *message.Message) error {
	number, err := strconv.Atoi(msg.UUID)
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.open, number)
	return err
}

// round sends the messages between two readings, or fewer if the time is up, and
// waits until each is handled or parked.
func (t *traffic) round(ctx context.Context, until time.Time) error {
	began, step := time.Now(), min(100, t.every)
	for n := 0; n < t.every && time.Now().Before(until); n += step {
		if !backoff.Sleep(ctx, time.Until(began.Add(time.Duration(n)*time.Second/time.Duration(t.rate)))) {
			break
		}
		if err := errors.Join(t.waitForOpen(maxOpen), t.send(step)); err != nil {
			return err
		}
		// Never near a reading, which should find every consumer back.
		if time.Since(t.lastCut) > t.cutEvery && n < t.every/2 && time.Until(until) > t.cutEvery/2 {
			t.relay.SetDown(true)
			t.relay.SetDown(false)
			t.lastCut = time.Now()
		}
	}
	return t.waitForOpen(0)
}

func (t *traffic) send(n int) error {
	queue := t.layout[t.sent/n%len(t.layout)].Name
	var msgs []*message.Message
	t.mu.Lock()
	for range n {
		t.sent++
		t.open[t.sent] = true
		msg := message.NewMessage(strconv.Itoa(t.sent), t.body)
		switch msgs = append(msgs, msg); t.sent % 1000 {
		case 4:
			msg.Payload = t.body[1:]
		case 5:
			msgs = append(msgs, msg)
		}
	}
	t.mu.Unlock()
	return t.router.Publisher().Publish(queue, msgs...)
}

func (t *traffic) waitForOpen(most int) error {
	for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		t.mu.Lock()
		open := len(t.open)
		t.mu.Unlock()
		if open <= most {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%d messages were neither handled nor parked within %v", open, patience)
		}
	}
}
