package outbox_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/components/delay"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/outbox"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func TestOrderByKeyHoldsFromTheTransactionToTheHandlerThroughThreeFailingRelays(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	consumer := testrig.On(t, w.Node)
	var handled testrig.Log[string]
	consumer.Start(router.Consumer{Workers: 8, Order: &router.Order{Key: millrace.OrderKey}}, func(msg *message.Message) error {
		handled.Add(msg.UUID)
		return nil
	})
	proxy := w.Proxy()
	for range 3 {
		w.with(outbox.Config{Pool: openPool(t, w.url()+"&application_name=relay")}).relay(w.Publisher())
	}
	const keys, each = 8, 150
	var writers sync.WaitGroup
	for k := range keys {
		writers.Go(func() {
			for msgs := range slices.Chunk(keyed(fmt.Sprint("k", k), 0, each), 1+k*k*3) {
				if err := w.store(t.Context(), consumer.Queue.Name, msgs...); err != nil {
					t.Error(err)
				}
			}
		})
	}
	for i := range 4 {
		if handled.Wait(t, 150*(i+1)); i%2 == 0 {
			proxy.Cut()
		} else {
			w.exec("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'relay'")
		}
	}
	writers.Wait()
	testbroker.Eventually(t, "every message", func() bool { return checkOrder(t, handled.All()) == keys*each })
	w.awaitEmpty()
}

func TestThreeRelaysKeepATransactionsMessagesInOrderWithoutAKey(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	for range 3 {
		w.relay(w.Publisher())
	}
	for _, name := range []string{"a", "b", "c"} {
		msgs := keyed(name, 0, 650)
		for _, msg := range msgs {
			clear(msg.Metadata)
		}
		must(t, w.store(t.Context(), w.Queue.Name, msgs...))
	}
	w.awaitEmpty()
	w.takeInOrder(w.Queue.Name, 3*650)
}

func TestOverlappingTransactionsWaitForNothingAndAreSentAsTheyCommit(t *testing.T) {
	for _, level := range []pgx.TxIsoLevel{pgx.ReadCommitted, pgx.Serializable} {
		t.Run(string(level), func(t *testing.T) {
			w := newWorld(t, outbox.Config{})
			last, first := w.begin(level, keyed("a", 2, 4)...), w.begin(level, keyed("b", 0, 2)...)
			must(t, w.Outbox.Publish(t.Context(), first, w.Queue.Name, keyed("a", 0, 2)...))
			must(t, w.Outbox.Publish(t.Context(), last, w.Queue.Name, keyed("b", 2, 4)...))
			undone, err := last.Begin(t.Context())
			must(t, err)
			must(t, errors.Join(w.Outbox.Publish(t.Context(), undone, w.Queue.Name, keyed("a", 9, 10)...), undone.Rollback(t.Context())))
			must(t, errors.Join(first.Commit(t.Context()), last.Commit(t.Context())))
			w.relay(w.Publisher())
			w.awaitEmpty()
			w.takeInOrder(w.Queue.Name, 8)
		})
	}
}

func TestARefusedMessageHoldsUpItsKeyAndNoOther(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	late := testrig.On(t, w.Node)
	stuck := keyed("stuck", 0, 250)
	stuck[3].Metadata[millrace.MetadataRoutingKey] = late.Queue.Name
	must(t, w.store(t.Context(), w.Queue.Name, stuck[:10]...))
	w.relay(w.Publisher())
	w.relay(w.Publisher())
	if held := w.Events.Wait(t, millrace.EventHeld, 1)[0]; held.OrderKey != "stuck" || held.MessageID != "stuck/3" {
		t.Errorf("%+v", held)
	}
	must(t, w.store(t.Context(), w.Queue.Name, append(stuck[10:], keyed("free", 0, 5)...)...))
	w.awaitRows(247)
	w.takeInOrder(w.Queue.Name, 3+5)

	late.Declare()
	w.awaitEmpty()
	w.Node.WaitDepth(t, late.Queue.Name, 1)
	for i, id := range idsOf(w.Node.Take(t, w.Queue.Name, 246)) {
		if id != stuck[4+i].UUID {
			t.Fatalf("%s came in place of %s", id, stuck[4+i].UUID)
		}
	}
}

func TestManyBlockedKeysAndALongOneStarveNoOther(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	blocked := keyed("long", 0, 3000)
	for k := range 150 {
		blocked = append(blocked, keyed(fmt.Sprint(k), 0, 2)...)
	}
	must(t, w.store(t.Context(), "no such queue", blocked...))
	must(t, w.store(t.Context(), w.Queue.Name, keyed("free", 0, 3)...))
	w.relay(w.Publisher())
	w.takeInOrder(w.Queue.Name, 3)
	w.await("SELECT count(*) FROM millrace_outbox WHERE failures > 0", 151) // only the first of each was tried

	w.exec("DELETE FROM millrace_outbox") // as an operator would
	w.exec("UPDATE millrace_outbox_keys SET send_at = now()")
	w.awaitEmpty()
}

func TestABusyKeyIsSentInBatchesAndLetsOthersBy(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	w.noteBatches()
	must(t, w.store(t.Context(), w.Queue.Name, append(keyed("busy", 0, 500), keyed("other", 0, 1)...)...))
	w.relay(w.Publisher())
	w.awaitEmpty()
	ids := idsOf(w.Node.Take(t, w.Queue.Name, 501))
	if batches := w.batches(); checkOrder(t, ids) != 501 || batches > 100 || slices.Index(ids, "other/0") > 200 {
		t.Errorf("%d batches, and the other key came at %d", batches, slices.Index(ids, "other/0"))
	}
}

func TestARelayThatHangsHoldsUpOnlyWhatItHasTaken(t *testing.T) {
	for name, msgs := range map[string][]*message.Message{"transaction": numbered(1500), "key": keyed("a", 0, 20)} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, outbox.Config{})
			other := testrig.On(t, w.Node)
			other.Declare()
			proxy := w.Proxy()
			hanging := w.Publisher()
			must(t, hanging.Publish(w.Queue.Name, numbered(1)...))
			proxy.SilenceReplies()
			must(t, w.store(t.Context(), w.Queue.Name, msgs...))
			w.relay(hanging)
			testbroker.Eventually(t, "the batch to start", func() bool { return w.Node.Depth(t, w.Queue.Name) > 1 })

			must(t, w.store(t.Context(), other.Queue.Name, append(numbered(1), keyed("b", 0, 1)...)...))
			w.relay(other.Publisher())
			w.Node.WaitDepth(t, other.Queue.Name, 2)
			if left := testdb.Count(t, w.pool, "SELECT count(*) FROM millrace_outbox"); left < len(msgs) && len(w.Events.Of(millrace.EventHeld)) == 0 {
				t.Errorf("the second relay took the first one's rows: %d are left", left)
			}
			proxy.Restore()
		})
	}
}

func TestAKeyKeepsToOneShardAndWaitsForIt(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	proxies := w.Shards(2)
	must(t, topology.Declare(t.Context(), w.Config.Connection, w.Queue))
	pub := w.Publisher()
	proxies[1].Down()
	testbroker.Eventually(t, "one shard of two", func() bool {
		return pub.ShardStates()["s0"] == millrace.Connected && pub.ShardStates()["s1"] == millrace.Disconnected
	})
	const keys, each = 10, 6
	for k := range keys {
		must(t, w.store(t.Context(), w.Queue.Name, keyed(fmt.Sprint(k), 0, each)...))
	}
	w.relay(pub)
	if held := w.Events.Wait(t, millrace.EventHeld, 1)[0]; !strings.Contains(held.Err.Error(), `"s1"`) {
		t.Error(held.Err)
	}
	proxies[1].Up()
	w.awaitEmpty()

	var handled testrig.Log[*message.Message]
	w.Start(router.Consumer{Workers: 1}, func(msg *message.Message) error {
		handled.Add(msg.Copy())
		return nil
	})
	byShard := map[string][]string{}
	for _, msg := range handled.Wait(t, keys*each) {
		shard := msg.Metadata[millrace.MetadataShard]
		byShard[shard] = append(byShard[shard], msg.UUID)
	}
	if len(byShard) != 2 || checkOrder(t, byShard["s0"])+checkOrder(t, byShard["s1"]) != keys*each {
		t.Error(byShard)
	}
}

func TestAKeyIsRefusedWithWhatWouldBreakItsOrder(t *testing.T) {
	w := newWorld(t, outbox.Config{})
	tx := w.begin(pgx.ReadCommitted)
	bound, ctx := w.Bind(tx).WithOrderKey("k"), context.Background()
	delayed, urgent := numbered(1)[0], numbered(1)[0]
	delay.Message(delayed, delay.For(time.Minute))
	urgent.Metadata[millrace.MetadataPriority] = "5"
	for i, err := range []error{
		bound.Publish("q", delayed), bound.Publish("q", urgent),
		bound.WithOrderKey("nul\x00").Publish("q", numbered(1)...), bound.WithOrderKey(strings.Repeat("x", 256)).Publish("q", numbered(1)...),
		outbox.Enqueue(ctx, bound, "q", publisher.Job[int]{Type: "t", Priority: topology.High}),
		outbox.Enqueue(ctx, bound, "q", publisher.Job[int]{Type: "t", Delay: time.Minute}),
		outbox.Emit(ctx, bound, publisher.Event[int]{Exchange: "x", Delay: time.Minute}),
	} {
		if err == nil || !strings.Contains(err.Error(), "ordering key") {
			t.Errorf("%d: %v", i, err)
		}
	}
	must(t, tx.Commit(ctx))
	w.awaitEmpty()
}
