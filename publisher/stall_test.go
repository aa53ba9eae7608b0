package publisher_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/publisher"
)

// stall stops a classic queue's process, so that it neither confirms nor refuses.
func stall(t *testing.T, node *testbroker.Node, queue string) {
	t.Helper()
	_, err := node.Ctl("eval", fmt.Sprintf(
		`{ok, Q} = rabbit_amqqueue:lookup(rabbit_misc:r(<<"/">>, queue, <<%q>>)), sys:suspend(amqqueue:get_pid(Q)).`, queue))
	must(t, err)
}

func TestAQueueThatNeverConfirms(t *testing.T) {
	node := testbroker.Shared(t)
	stalled := newQueue(t, node, nil)
	stall(t, node, stalled)

	t.Run("holds up no confirm for another", func(t *testing.T) {
		queue := newQueue(t, node, nil)
		p := start(t, node.URL(), publisher.Config{})
		p.PublishAsync(stalled, msg("oldest"))
		between := p.PublishAsync(queue, msg("between"))
		p.PublishAsync(stalled, msg("newest"))

		must(t, promptly(t, func() error { return outcome(t, between) }))
		must(t, promptly(t, func() error { return p.Publish(queue, sized(1<<20)) }))
	})

	t.Run("gives back its room in the buffer", func(t *testing.T) {
		queue := newQueue(t, node, nil)
		p := start(t, node.URL(), publisher.Config{Buffer: publisher.Buffer{Messages: 3, MaxAge: 2 * time.Second}})

		for _, err := range outcomes(t, p.Publish(stalled, numbered(3)...)) {
			wantIs(t, err, publisher.ErrUnknown)
		}

		must(t, p.Publish(queue, msg("a")))
		wantNoDisconnection(t, p)
	})
}
