package link_test

import (
	"strings"
	"sync"
	"testing"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/testbroker"
)

func dialed(t *testing.T, url string) *link.Conn {
	t.Helper()
	conn, err := link.Dial(t.Context(), millrace.Connection{URLs: []string{url}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	return conn
}

func TestCallersTakeTurnsWithTheSpareChannel(t *testing.T) {
	conn := dialed(t, testbroker.Shared(t).URL()+"?channel_max=2")
	if _, err := conn.LastingChannel(1); err != nil {
		t.Fatal(err)
	}
	if _, err := conn.LastingChannel(1); !link.IsLimit(err) || !strings.Contains(err.Error(), "needs 3 channels") {
		t.Fatalf("a second lasting channel: %v", err)
	}

	var callers sync.WaitGroup
	for i := range 50 {
		callers.Go(func() {
			ch, err := conn.Channel()
			if err != nil {
				t.Error(err)
				return
			}
			if i%2 == 0 {
				_, _ = ch.QueueDeclarePassive("missing", true, false, false, false, nil) // the broker closes it
			}
			_ = ch.Close()
		})
	}
	callers.Wait()

	if conn.IsClosed() {
		t.Error("the connection was lost")
	}
}

func TestTheLimitOnAChannelsConsumersIsLearned(t *testing.T) {
	if strings.HasPrefix(testbroker.Shared(t).Version(), "3.") {
		t.Skip("RabbitMQ 3.10 has no such limit")
	}
	node := testbroker.Private(t, testbroker.WithConfig("consumer_max_per_channel = 1"))
	ch, err := dialed(t, node.URL()).Channel()
	if err != nil {
		t.Fatal(err)
	}
	queue, err := ch.QueueDeclare("", false, false, true, false, nil)
	for tries := 0; err == nil && tries < 2; tries++ {
		_, err = ch.Consume(queue.Name, "", true, false, false, false, nil)
	}

	next := dialed(t, node.URL())

	testbroker.Eventually(t, "the limit to be known", func() bool { return next.AllowsConsumers(1) && !next.AllowsConsumers(2) })
}
