package consume

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"testing"

	"go.uber.org/goleak"
	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line overrides it
	goleak.VerifyTestMain(m)
}

// brokerModel answers acks as RabbitMQ does.
type brokerModel struct {
	unacked  map[uint64]bool
	outcomes map[uint64]fate
	frames   int
}

func (b *brokerModel) answer(tag uint64, multiple bool, f fate) error {
	if !b.unacked[tag] {
		return fmt.Errorf("unknown delivery tag %d", tag)
	}
	b.frames++
	for other := range b.unacked {
		if other == tag || multiple && other < tag {
			delete(b.unacked, other)
			b.outcomes[other] = f
		}
	}
	return nil
}

func (b *brokerModel) Ack(tag uint64, multiple bool) error   { return b.answer(tag, multiple, acked) }
func (b *brokerModel) Reject(tag uint64, requeue bool) error { return b.Nack(tag, false, requeue) }

func (b *brokerModel) Nack(tag uint64, multiple, requeue bool) error {
	if requeue {
		return b.answer(tag, multiple, returned)
	}
	return b.answer(tag, multiple, rejected)
}

func newBrokerModel() *brokerModel {
	return &brokerModel{unacked: map[uint64]bool{}, outcomes: map[uint64]fate{}}
}

func TestNoAckCoversAnUnsettledDeliveryAndNoneWaitsForASlowOne(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var l ledger
		broker, decided := newBrokerModel(), map[uint64]fate{}
		var last uint64
		var running []uint64
		t.Repeat(map[string]func(*rapid.T){
			"deliver": func(t *rapid.T) {
				for range rapid.SampledFrom([]int{0, 0, 0, 0, 1, 2}).Draw(t, "discarded by the client") {
					last++
					broker.unacked[last], decided[last] = true, returned
				}
				last++
				broker.unacked[last], running = true, append(running, last)
				l.open(last)
			},
			"settle": func(t *rapid.T) {
				if len(running) == 0 {
					t.Skip()
				}
				i := rapid.IntRange(0, len(running)-1).Draw(t, "which")
				tag, f := running[i], rapid.SampledFrom([]fate{acked, acked, acked, rejected, returned}).Draw(t, "fate")
				running, decided[tag] = slices.Delete(running, i, i+1), f
				l.settle(tag, f)
				l.settle(tag, acked) // a second answer is ignored
			},
			"flush": func(t *rapid.T) {
				all := rapid.Bool().Draw(t, "all")
				if err := l.flush(broker, all); err != nil {
					t.Fatal(err)
				}
				if all && !maps.Equal(broker.outcomes, decided) {
					t.Fatalf("the broker has %v, want %v", broker.outcomes, decided)
				}
			},
			"": func(t *rapid.T) {
				for tag, got := range broker.outcomes {
					if want, settled := decided[tag]; !settled || got != want {
						t.Fatalf("tag %d: the broker has %v; settled %t, as %v", tag, got, settled, want)
					}
				}
			},
		})
	})
}

func TestARunOfAcksSharesOneFrame(t *testing.T) {
	var l ledger
	broker := newBrokerModel()
	for tag := uint64(1); tag <= 50; tag++ {
		broker.unacked[tag] = true
		l.open(tag)
	}
	for tag := uint64(49); tag > 0; tag-- {
		l.settle(tag, acked)
	}
	if err := l.flush(broker, true); err != nil || broker.frames != 1 || len(broker.unacked) != 1 {
		t.Errorf("%d frames left %v unacked: %v", broker.frames, broker.unacked, err)
	}
}
