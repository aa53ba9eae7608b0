package publisher_test

import (
	"context"
	"testing"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

// stuck is a body that the sockets' buffers cannot take, so that its write
// lasts until the broker reads.
const stuck = 15 << 20

// wantDeadlinesKept makes every call that takes a deadline, on a publisher whose
// broker does not read and has not confirmed sent, and ends by closing it.
func wantDeadlinesKept(t *testing.T, p *subject, queue string, sent *publisher.Result) {
	t.Helper()
	for name, call := range map[string]func(context.Context) error{
		"Publish": func(ctx context.Context) error {
			m := msg("a")
			m.SetContext(ctx)
			return p.Publish(queue, m)
		},
		"PublishTo": func(ctx context.Context) error { return p.PublishTo(ctx, "amq.topic", "key", msg("b")) },
		"Declare":   func(ctx context.Context) error { return p.Declare(ctx, topology.Queue{Name: testbroker.Name(t)}) },
		"Flush":     p.Flush,
	} {
		t.Run(name, func(t *testing.T) {
			wantIs(t, promptly(t, func() error { return call(within(t, short)) }), context.DeadlineExceeded)
		})
	}

	wantText(t, promptly(t, p.Close), "1 sent but not confirmed")
	wantIs(t, sent.Wait(ended()), publisher.ErrUnknown, publisher.ErrClosed)
}

func TestCallsKeepTheirDeadlinesOnASilentLink(t *testing.T) {
	p, proxy, queue := proxied(t, publisher.Config{CloseTimeout: short})
	proxy.Silence()

	wantDeadlinesKept(t, p, queue, p.PublishAsync(queue, sized(stuck)))
}

func TestUnderAnAlarm(t *testing.T) {
	node := testbroker.Private(t)
	for name, alarm := range map[string]func(testing.TB, bool){"memory": node.MemoryAlarm, "disk": node.DiskAlarm} {
		t.Run(name+": calls keep their deadlines, and messages wait for its end", func(t *testing.T) {
			queue, other := newQueue(t, node, nil), newQueue(t, node, nil)
			closing, staying := start(t, node.URL(), publisher.Config{CloseTimeout: short}), start(t, node.URL(), publisher.Config{})
			warm(t, closing, node, other)
			warm(t, staying, node, queue)
			alarm(t, true)

			// The broker stops reading at the first message, and the publisher sends none after
			// that: no other call may get ahead of this one.
			sent := closing.PublishAsync(other, sized(stuck))
			closing.await(t, millrace.EventBlocked)
			wantDeadlinesKept(t, closing, other, sent)

			first := staying.PublishAsync(queue, msg("first"))
			staying.await(t, millrace.EventBlocked)
			err := staying.PublishTo(within(t, short), "", queue, msg("expired"))
			wantIs(t, err, publisher.ErrExpired)
			wantText(t, err, "blocking publishers", name)
			last := staying.PublishAsync(queue, msg("last"))

			alarm(t, false)

			wantConfirmed(t, []*publisher.Result{first, last})
			staying.await(t, millrace.EventUnblocked)
			wantIDs(t, drain(t, node, queue), "first", "last")
			wantNoDisconnection(t, staying)
		})
	}
}
