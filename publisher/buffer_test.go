package publisher_test

import (
	"context"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/publisher"
)

func TestAFullBufferFailsAtOnceIfAskedTo(t *testing.T) {
	for name, limits := range map[string]publisher.Buffer{
		"by count": {Messages: 3, FailWhenFull: true},
		"by bytes": {Bytes: 350, FailWhenFull: true},
	} {
		t.Run(name, func(t *testing.T) {
			node := testbroker.Shared(t)
			queue := newQueue(t, node, nil)
			p, proxy := offline(t, publisher.Config{Buffer: limits})
			var held []*publisher.Result
			for range 3 {
				held = append(held, p.PublishAsync(queue, sized(100)))
			}

			wantIs(t, promptly(t, func() error { return p.Publish(queue, sized(100)) }), publisher.ErrBufferFull)
			wantIs(t, p.PublishAsync(queue, sized(100)).Wait(ended()), publisher.ErrBufferFull)

			proxy.Up()
			for _, r := range held {
				must(t, outcome(t, r))
			}
			must(t, p.Publish(queue, sized(100)))
			node.WaitDepth(t, queue, 4)
		})
	}
}

func TestAFullBufferMakesCallersWaitByDefault(t *testing.T) {
	node := testbroker.Shared(t)
	queue := newQueue(t, node, nil)
	p, proxy := offline(t, publisher.Config{Buffer: publisher.Buffer{Messages: 1}})
	p.PublishAsync(queue, msg("first"))
	impatient := msg("impatient")
	impatient.SetContext(within(t, short))

	err := p.PublishAsync(queue, impatient).Wait(ended())

	wantIs(t, err, publisher.ErrExpired, context.DeadlineExceeded)
	wantText(t, err, "no room")
	time.AfterFunc(short, proxy.Up)
	must(t, p.Publish(queue, msg("patient")))
	wantIDs(t, drain(t, node, queue), "first", "patient")
}

func TestPublishToWaitsForRoomEvenWithFailWhenFull(t *testing.T) {
	p, _ := offline(t, publisher.Config{Buffer: publisher.Buffer{Messages: 1, FailWhenFull: true}})
	p.PublishAsync("queue", msg("first"))

	wantIs(t, p.PublishTo(within(t, short), "", "queue", msg("second")), publisher.ErrExpired, context.DeadlineExceeded)
}

func TestWhatIsLargerThanTheWholeBufferStillGetsThrough(t *testing.T) {
	node := testbroker.Shared(t)
	queue := newQueue(t, node, nil)
	p := start(t, node.URL(), publisher.Config{Buffer: publisher.Buffer{Messages: 4, Bytes: 1000, FailWhenFull: true}})

	must(t, p.Publish(queue, sized(5000)))
	must(t, p.Publish(queue, numbered(50)...))

	node.WaitDepth(t, queue, 51)
}

func TestAnExpiredMessageSaysWhyAndIsNeverSent(t *testing.T) {
	node := testbroker.Shared(t)
	queue := newQueue(t, node, nil)
	p, proxy := offline(t, publisher.Config{Buffer: publisher.Buffer{Messages: 2, MaxAge: time.Second}})
	p.await(t, millrace.EventConnectFailed)

	// Those that wait for room have no longer than the rest.
	for _, err := range outcomes(t, promptly(t, func() error { return p.Publish(queue, numbered(20)...) })) {
		wantIs(t, err, publisher.ErrExpired)
		wantText(t, err, "MaxAge", "connection refused")
	}

	proxy.Up()
	must(t, p.Ready(within(t, testbroker.Patience)))
	must(t, p.Publish(queue, msg("fresh")))
	wantIDs(t, drain(t, node, queue), "fresh")
}

func TestPublishEndsWithTheMessagesContext(t *testing.T) {
	p, _ := offline(t, publisher.Config{})
	m := msg("a")
	m.SetContext(within(t, short))

	wantIs(t, promptly(t, func() error { return p.Publish("queue", m) }), publisher.ErrExpired, context.DeadlineExceeded)
}

func TestAMessageWhoseContextHasAlreadyEndedGetsAShortTry(t *testing.T) {
	node := testbroker.Shared(t)
	queue := newQueue(t, node, nil)
	p, proxy := offline(t, publisher.Config{})
	m := msg("a")
	m.SetContext(ended())

	wantIs(t, promptly(t, func() error { return p.Publish(queue, m) }), publisher.ErrExpired)

	proxy.Up()
	must(t, p.Ready(within(t, testbroker.Patience)))
	must(t, p.Publish(queue, m))
	wantIDs(t, drain(t, node, queue), "a")
}

func TestAnAsyncMessageOutlivesItsCallersContextAndPayload(t *testing.T) {
	node := testbroker.Shared(t)
	queue := newQueue(t, node, nil)
	p, proxy := offline(t, publisher.Config{})
	request, endRequest := context.WithCancel(t.Context())
	m := msg("original")
	m.SetContext(request)

	result := p.PublishAsync(queue, m)
	endRequest()
	clear(m.Payload)
	wantIs(t, result.Wait(within(t, short)), context.DeadlineExceeded)
	proxy.Up()

	must(t, outcome(t, result))
	if body := node.Take(t, queue, 1)[0].Body; string(body) != "original" {
		t.Errorf("the body is %q", body)
	}
}
