package testbroker_test

import (
	"io"
	"net"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
)

func TestCutDropsBusyLinksAndAcceptsNewOnes(t *testing.T) {
	proxy := testbroker.Shared(t).Proxy(t)
	for range 5 {
		conn := dial(t, proxy.URL(), amqp.Config{})
		ch, err := conn.Channel()
		check(t, err)
		// The message comes back, so the cut finds data going both ways.
		check(t, ch.PublishWithContext(t.Context(), "", "nowhere", true, false, amqp.Publishing{Body: make([]byte, 1<<20)}))
		proxy.Cut()
		testbroker.Eventually(t, "the link to drop", conn.IsClosed)
	}
}

func TestDownRefusesLinksUntilUp(t *testing.T) {
	proxy := testbroker.Shared(t).Proxy(t)
	conn := dial(t, proxy.URL(), amqp.Config{})
	proxy.Down()
	testbroker.Eventually(t, "the link to drop", conn.IsClosed)
	if _, err := amqp.Dial(proxy.URL()); err == nil {
		t.Fatal("a client connected")
	}
	proxy.Up()
	dial(t, proxy.URL(), amqp.Config{})
}

func TestSilenceHoldsTrafficUntilRestored(t *testing.T) {
	node := testbroker.Shared(t)
	proxy, queue := node.Proxy(t), declareQuorum(t, node)
	ch, err := dial(t, proxy.URL(), amqp.Config{}).Channel()
	check(t, err)
	check(t, ch.Confirm(false))

	for arrived, silence := range []func(){proxy.Silence, proxy.SilenceReplies} {
		silence()
		confirm, err := ch.PublishWithDeferredConfirmWithContext(t.Context(), "", queue, false, false, amqp.Publishing{})
		check(t, err)
		select {
		case <-confirm.Done():
			t.Error("a confirm passed")
		case <-time.After(200 * time.Millisecond):
		}
		node.WaitDepth(t, queue, arrived)
		proxy.Restore()
		testbroker.Eventually(t, "the confirm", confirm.Acked)
		node.Take(t, queue, 1)
	}
}

func TestCutAfterBreaksTheHandshake(t *testing.T) {
	proxy := testbroker.Shared(t).Proxy(t)
	proxy.CutAfter(400)
	if _, err := amqp.Dial(proxy.URL()); err == nil {
		t.Fatal("a client connected")
	}

	conn, err := net.Dial("tcp", proxy.Addr())
	check(t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, "AMQP\x00\x00\x09\x01")
	check(t, err)
	if got, _ := io.ReadAll(conn); len(got) != 400 {
		t.Errorf("%d bytes passed, want 400", len(got))
	}

	proxy.Restore()
	dial(t, proxy.URL(), amqp.Config{})
}

func TestLatencyDelaysBothDirections(t *testing.T) {
	proxy := testbroker.Shared(t).Proxy(t)
	conn := dial(t, proxy.URL(), amqp.Config{})
	proxy.Latency(50 * time.Millisecond)
	start := time.Now()
	_, err := conn.Channel()
	check(t, err)
	if took := time.Since(start); took < 100*time.Millisecond {
		t.Errorf("a round trip took %s", took)
	}
}
