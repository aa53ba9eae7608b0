//go:build slow

package deadletter_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestSlowASnapshotSpansShards(t *testing.T) {
	w := newWorld(t)
	proxies := w.Shards(2)
	must(t, topology.Declare(t.Context(), w.Config.Connection, w.Queue))
	w.config.Connection, w.config.Patience = w.Config.Connection, testbroker.Patience
	for _, shard := range w.config.Connection.Shards {
		conn, err := amqp.Dial(shard.URLs[0])
		must(t, err)
		ch, err := conn.Channel()
		must(t, err)
		must(t, ch.Confirm(false))
		for _, id := range testrig.Numbers(shard.Name+"-", 3) {
			confirm, err := ch.PublishWithDeferredConfirm("", w.DLQ(), false, false, w.parked(id))
			must(t, err)
			confirm.Wait()
		}
		must(t, conn.Close())
	}
	q := w.queue()
	s := snapshotOf(t, q, 0)
	expectIn(t, s, deadletter.Filter{Limit: 4}, "s0-0", "s0-1", "s0-2", "s1-0")
	_, err := q.Delete(t.Context(), deadletter.Filter{IDs: []string{"s1-0"}})
	must(t, err)
	expectIn(t, snapshotOf(t, q, time.Hour), all, "s0-0", "s0-1", "s0-2", "s1-1", "s1-2")

	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan struct{})
	go func() { defer close(ended); _, _ = q.Replay(ctx, all, deadletter.Pace{Rate: 0.01}) }()
	defer func() { cancel(); <-ended }()
	other := w.queue()
	testbroker.Eventually(t, "one shard from its holder, and one from a pass", func() bool {
		s = snapshotOf(t, other, 0)
		return s.Holder != nil && slices.Equal(idsIn(t, s, all), []string{"s0-1", "s0-2", "s1-1", "s1-2"})
	})
	if l := lettersIn(t, s, all)[0]; l.Shard != "s0" {
		t.Errorf("the shard is %q", l.Shard)
	}
	cancel()
	<-ended

	proxies[0].Down()
	w.config.Patience = time.Second // all of which is spent on dialling that shard
	pass, err := snapshotOf(t, w.queue(), 0).Each(t.Context(), all, func(deadletter.Letter) error { return nil })
	if pass.Matched != 2 || err == nil || !strings.Contains(err.Error(), `shard "s0"`) {
		t.Errorf("with a shard down: %+v, %v", pass, err)
	}
}

func TestSlowOnlyASearchByBodyFailsBehindAReader(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("small"), w.largeLetter("large"))
	w.config.Patience = time.Second
	s, search := snapshotOf(t, w.queue(), 0), deadletter.Filter{Body: "needle"}

	holdLock(t.Context(), t, w.queue())
	expectIn(t, s, deadletter.Filter{IDs: []string{"small"}}, "small")
	expectIn(t, s, deadletter.Filter{IDs: []string{"large"}}, "large")
	if _, err := s.Each(t.Context(), search, func(deadletter.Letter) error { return nil }); !errors.Is(err, deadletter.ErrBusy) || !strings.Contains(err.Error(), "lacks some bodies") {
		t.Errorf("a search while the lock is held: %v", err)
	}
}
