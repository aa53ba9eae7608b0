package publisher_test

import (
	"testing"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

func TestDeclareMakesAMissingDestinationRoutable(t *testing.T) {
	node := testbroker.Shared(t)
	exchange := testbroker.Name(t)
	queue := topology.Queue{Name: testbroker.Name(t), Bindings: []topology.Binding{{Exchange: exchange, Key: "#"}}}
	p := start(t, node.URL(), publisher.Config{Exchange: exchange})
	wantIs(t, p.Publish("key", msg("early")), publisher.ErrUnroutable)

	must(t, p.Declare(t.Context(), queue))

	must(t, p.Publish("key", msg("a")))
	wantIDs(t, drain(t, node, queue.Name), "a")
}

func TestDeclareReportsAConflictAndPublishingGoesOn(t *testing.T) {
	p, _, classic := proxied(t, publisher.Config{})

	wantText(t, p.Declare(t.Context(), topology.Queue{}), "Name")
	wantIs(t, p.Declare(t.Context(), topology.Queue{Name: classic}), topology.ErrConflict)

	must(t, p.Publish(classic, msg("a")))
	wantNoDisconnection(t, p)
}

func TestDeclareOutlastsALinkThatIsLostMidway(t *testing.T) {
	p, proxy, _ := proxied(t, publisher.Config{Connection: millrace.Connection{Heartbeat: time.Second}})
	queue := topology.Queue{Name: testbroker.Name(t)}
	proxy.Silence()
	done := make(chan error, 1)
	go func() { done <- p.Declare(within(t, testbroker.Patience), queue) }()

	p.await(t, millrace.EventDisconnected)
	proxy.Cut()
	proxy.Restore()

	must(t, <-done)
	must(t, p.Publish(queue.Name, msg("a")))
}
