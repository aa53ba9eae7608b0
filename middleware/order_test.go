package middleware_test

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	wmiddleware "github.com/ThreeDotsLabs/watermill/message/router/middleware"
	amqp "github.com/rabbitmq/amqp091-go"
	"pgregory.net/rapid"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/middleware"
)

var ours = map[string]builder{
	"RetryCount": middleware.RetryCount, "DeadLetter": middleware.DeadLetter, "Retry": middleware.Retry,
	"PoisonGuard": middleware.PoisonGuard, "Dedup": middleware.Dedup, "Breaker": middleware.Breaker,
	"Output": middleware.Output, "Timeout": middleware.Timeout, "Isolate": middleware.Isolate,
}

// watermills returns one of Watermill's own middlewares.
func watermills(name string) message.HandlerMiddleware {
	switch name {
	case "wm.Recoverer":
		return wmiddleware.Recoverer
	case "wm.Retry":
		return wmiddleware.Retry{MaxRetries: 1, InitialInterval: time.Millisecond, MaxInterval: time.Millisecond, Multiplier: 1}.Middleware
	case "wm.Timeout":
		return wmiddleware.Timeout(2 * time.Second)
	case "wm.Throttle":
		return wmiddleware.NewThrottle(100, time.Second).Middleware
	default:
		return wmiddleware.CorrelationID
	}
}

var (
	ourNames   = []string{"RetryCount", "DeadLetter", "Retry", "PoisonGuard", "Dedup", "Breaker", "Output", "Timeout", "Isolate"}
	theirNames = []string{"wm.Recoverer", "wm.Retry", "wm.Timeout", "wm.CorrelationID", "wm.Throttle"}
)

// script is what a handler does at each call for one message. After that it succeeds.
type script struct {
	mu     sync.Mutex
	steps  []string
	output bool
	done   bool // its work was done
}

func (s *script) handle(msg *message.Message) ([]*message.Message, error) {
	step := "succeed"
	s.mu.Lock()
	if len(s.steps) > 0 {
		step, s.steps = s.steps[0], s.steps[1:]
	}
	s.mu.Unlock()

	ctx := msg.Context()
	switch step {
	case "fail":
		return nil, errBoom
	case "fail for good":
		return nil, millrace.Permanent(errBoom)
	case "panic":
		panic("oops")
	case "nack":
		msg.Nack()
		return nil, nil
	case "ignore the deadline":
		time.Sleep(3 * time.Second)
	case "give up":
		select {
		case <-ctx.Done():
			if errors.Is(context.Cause(ctx), millrace.ErrTimeout) {
				return nil, nil // too late to count
			}
		case <-time.After(3 * time.Second):
		}
		return nil, errBoom
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.done = true; s.output {
		return withOutput(msg)
	}
	return nil, nil
}

func TestNoOrderLosesAMessage(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) { checkOrder(t, ourNames) })
}

func TestNoOrderAmongWatermillsOwnLosesAMessage(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) { checkOrder(t, slices.Concat(ourNames, theirNames)) })
}

// checkOrder replays the dead letters until none is left. By then every
// message's work must have been done, and its output published.
func checkOrder(t *rapid.T, names []string) {
	names = rapid.Permutation(names).Draw(t, "order")
	names = names[rapid.IntRange(0, len(names)-1).Draw(t, "left out"):]
	attempts := rapid.IntRange(1, 3).Draw(t, "attempts")
	delay := rapid.SampledFrom([]time.Duration{0, time.Second}).Draw(t, "delay")
	faults := rapid.SliceOfN(rapid.SampledFrom([]string{"", "refuse", "refuse", "stall"}), 0, 12).Draw(t, "publishes")
	step := rapid.SampledFrom([]string{"succeed", "fail", "fail for good", "panic", "nack", "ignore the deadline", "give up"})
	scripts := map[string]*script{}
	var deliveries []amqp.Delivery
	for i := range rapid.IntRange(1, 3).Draw(t, "messages") {
		id := strconv.Itoa(i)
		scripts[id] = &script{steps: rapid.SliceOfN(step, 0, 5).Draw(t, "steps"), output: rapid.Bool().Draw(t, "output")}
		deliveries = append(deliveries, slices.Repeat([]amqp.Delivery{order(id)}, rapid.IntRange(1, 2).Draw(t, "copies"))...)
	}

	rapid.SyncTest(t, func(t *rapid.T) {
		defer time.Sleep(time.Hour)
		w := newWorld(t)
		w.config.Queue.Retry.Attempts, w.config.Queue.Retry.Delays = attempts, []time.Duration{delay}
		w.config.Timeout, w.config.MaxAbandoned = time.Second, 2
		w.config.Breaker = &middleware.BreakerConfig{Threshold: 2, Recovery: 2 * time.Second}
		w.config.Output = &middleware.OutputConfig{Publisher: w, Topic: results}
		var publishes testrig.Log[bool]
		w.refuse = func(string) error {
			n := publishes.Add(true) - 1
			if n < len(faults) && faults[n] == "stall" {
				time.Sleep(3 * time.Second)
			}
			return map[bool]error{true: errBoom}[n < len(faults) && faults[n] == "refuse"]
		}
		var layers []message.HandlerMiddleware
		for _, name := range names {
			if build := ours[name]; build != nil {
				layers = append(layers, w.layer(build))
			} else {
				layers = append(layers, watermills(name))
			}
		}
		handle := chain(func(msg *message.Message) ([]*message.Message, error) { return scripts[msg.UUID].handle(msg) }, layers...)

		for round := 0; len(deliveries) > 0; round++ {
			if round > 30 {
				t.Fatalf("replays are parked again for ever")
			}
			w.run(handle, deliveries...)
			deliveries = w.takeDead()
		}
		for id, s := range scripts {
			s.mu.Lock()
			equal(t, "message "+id+" was handled", s.done, true)
			s.mu.Unlock()
			published := slices.ContainsFunc(w.published(), func(msg *message.Message) bool { return msg.UUID == id })
			equal(t, "the output of "+id+" was published", published, s.output)
		}
	})
}
