package deadletter

import (
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology"
)

func TestUnconfirmedCopiesAreBoundedInBytes(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.Type = topology.Classic
	rig.Declare()
	s := newSender(t.Context(), rig.Config.Connection, func() {})
	defer s.close()
	body, confirmed := make([]byte, 5<<20), 0
	for sent := 1; sent <= 4; sent++ {
		testrig.Must(t, s.send(Destination{Key: rig.Queue.Name}, message.NewMessage("large", body), false, func(err error) error { confirmed++; return err }))
		if sent-confirmed > 1 {
			t.Fatalf("%d bodies of 5 MiB are unconfirmed", sent-confirmed)
		}
	}
	testrig.Must(t, s.settle(0))
}

func TestCopiesReachMoreExchangesThanThereArePublishers(t *testing.T) {
	rig := testrig.New(t)
	for _, name := range testrig.Numbers(rig.Queue.Name, maxPublishers+2) {
		rig.Queue.Bindings = append(rig.Queue.Bindings, topology.Binding{Exchange: name, Key: "paid"})
	}
	rig.Declare()
	s := newSender(t.Context(), rig.Config.Connection, func() {})
	defer s.close()
	for _, b := range rig.Queue.Bindings {
		testrig.Must(t, s.send(Destination{Exchange: b.Exchange, Key: b.Key}, message.NewMessage(b.Exchange, nil), false, func(err error) error { return err }))
	}
	testrig.Must(t, s.settle(0))
	for _, d := range rig.Node.Take(t, rig.Queue.Name, len(rig.Queue.Bindings)) {
		if d.Exchange != d.MessageId {
			t.Errorf("the copy for %s came through %q", d.MessageId, d.Exchange)
		}
	}
	if len(s.publishers) > maxPublishers+1 {
		t.Errorf("%d publishers", len(s.publishers))
	}
}
