package router_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func emit(t testing.TB, pub *publisher.Publisher, exchange, key string, ids ...string) {
	t.Helper()
	for _, id := range ids {
		testrig.Must(t, publisher.Emit(t.Context(), pub, publisher.Event[string]{Exchange: exchange, Key: key, ID: id}))
	}
}

func TestEachGroupGetsEveryEventOnceAndKeepsItsRetries(t *testing.T) {
	rig := testrig.New(t)
	exchange, retry, pub := rig.Queue.Name, rig.Queue.Retry, rig.Publisher()
	emit(t, pub, exchange, "", "unheard") // which declares it
	join := func(group string, handle message.NoPublishHandlerFunc) *router.Router {
		rig.Queue = topology.Group(exchange, group)
		rig.Queue.Retry = retry
		return rig.Start(router.Consumer{}, handle)
	}
	var mail, first, second ids
	mailer := join("mail", func(msg *message.Message) error { mail.Add(msg.UUID); return nil })
	join("billing", recording(&first))
	join("billing", recording(&second))
	sent := append(testrig.Numbers("", 20), "bad")
	emit(t, pub, exchange, "", sent...)

	rig.DeadLetter()
	waitForAll(t, &mail, sent)
	testbroker.Eventually(t, "billing's events", func() bool { return first.Len()+second.Len() >= len(sent)+2 })
	must(t, mailer.Close())
	if mail.Len() != len(sent) || first.Len()+second.Len() != len(sent)+2 || min(first.Len(), second.Len()) == 0 {
		t.Errorf("mail got %d; billing %d and %d", mail.Len(), first.Len(), second.Len())
	}
	if err := publisher.Emit(t.Context(), pub, publisher.Event[int]{Exchange: exchange, Key: "k"}); !errors.Is(err, publisher.ErrRefused) {
		t.Errorf("a key for a fanout: %v", err)
	}
	emit(t, pub, exchange, "", "afterwards")
}

func TestAListenerWithoutAGroupComesBackAndLeavesNothing(t *testing.T) {
	rig := testrig.New(t)
	name, pub := rig.Queue.Name, rig.Publisher()
	proxy := rig.Proxy()
	rig.Queue.Bindings = []topology.Binding{{Exchange: name, Key: "order.*"}}
	var seen, other ids
	var routers []*router.Router
	for _, log := range []*ids{&seen, &other} {
		r := rig.Router()
		must(t, r.Listen(router.Consumer{Queue: rig.Queue, Workers: 1}, recording(log)))
		rig.Run(r)
		routers = append(routers, r)
	}
	emit(t, pub, name, "user.new", "unmatched")
	emit(t, pub, name, "order.new", "bad", "good")
	if dropped := rig.Events.Wait(t, millrace.EventDropped, 2)[0]; dropped.Attempt != 3 || dropped.Reason != millrace.ReasonExhausted {
		t.Errorf("%+v", dropped)
	}
	seen.Wait(t, 4)
	other.Wait(t, 4)
	proxy.Cut()
	rig.Events.Wait(t, millrace.EventRecovered, 2)
	emit(t, pub, name, "order.new", "later")

	for i, log := range []*ids{&seen, &other} {
		equal(t, "handled", log.Wait(t, 5), "bad", "bad", "bad", "good", "later")
		must(t, routers[i].Close())
	}
	testbroker.Eventually(t, "its queues to go", func() bool {
		queues, err := rig.Node.Ctl("list_queues", "name", "--silent")
		return err == nil && !slices.ContainsFunc(strings.Fields(queues), func(q string) bool { return strings.HasPrefix(q, name) })
	})
	mentions(t, rig.Router().Listen(router.Consumer{Queue: topology.Queue{Name: "q"}}, recording(&seen)), "Bindings")
}
