package link_test

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/testbroker"
)

func TestConnectionCarriesItsNameAndRole(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	name := testbroker.Name(t)
	w := open(t, millrace.Connection{URLs: []string{node.URL()}, Name: name})
	if e := w.await(millrace.EventConnected); e.Connection != name+"/test" || e.Address != node.Addr() || e.Time.IsZero() {
		t.Errorf("got %+v", e)
	}
	must(t, w.Trouble())
	testbroker.Eventually(t, "the broker to list it", func() bool { return slices.Contains(node.Connections(t), name+"/test") })
	w.Close()
	testbroker.Eventually(t, "the broker to drop it", func() bool { return !slices.Contains(node.Connections(t), name+"/test") })
}

func TestBrokerThatIsDownAtStartUpIsWaitedFor(t *testing.T) {
	t.Parallel()
	proxy := testbroker.Shared(t).Proxy(t)
	proxy.Down()
	w := open(t, to(proxy.URL()))
	for range 5 { // by now the wait is at its longest
		mentions(t, w.await(millrace.EventConnectFailed).Err, proxy.Addr())
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := w.Conn(ended)
	if mentions(t, err, "refused"); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}

	proxy.Up()
	back := time.Now()
	if gap := w.await(millrace.EventConnected).Time.Sub(back); gap > 5*time.Second {
		t.Errorf("connected %v after the broker's return", gap)
	}
}

func TestLinkIsInTroubleUntilItsFirstConnection(t *testing.T) {
	t.Parallel()
	proxy := testbroker.Shared(t).Proxy(t)
	proxy.Silence()
	mentions(t, open(t, to(proxy.URL())).Trouble(), "connect")
}

func TestLostConnectionIsReplacedAgainAndAgain(t *testing.T) {
	t.Parallel()
	proxy := testbroker.Shared(t).Proxy(t)
	w := open(t, to(proxy.URL()))
	for range 3 {
		old := w.conn()
		proxy.Cut()
		mentions(t, w.await(millrace.EventDisconnected).Err, "lost the connection to "+proxy.Addr())
		if w.conn() == old || !old.IsClosed() {
			t.Fatal("the old connection is still in use")
		}
	}
	must(t, w.channel().Close())
}

func TestConnectionThatKeepsDroppingIsPacedLikeOneThatFails(t *testing.T) {
	t.Parallel()
	c := to(testbroker.Shared(t).URL())
	c.Reconnect = millrace.Reconnect{Min: 600 * time.Millisecond}
	w := open(t, c)
	first := w.await(millrace.EventConnected)
	w.conn().Abort()
	if gap := w.await(millrace.EventConnected).Time.Sub(first.Time); gap < 250*time.Millisecond {
		t.Errorf("reconnected after %v", gap)
	}
}

func TestHeartbeatsKeepAnIdleLinkAndEndASilentOne(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	idle := open(t, to(node.URL()+"?heartbeat=1")).conn()
	proxy := node.Proxy(t)
	w := open(t, millrace.Connection{URLs: []string{proxy.URL()}, Heartbeat: 2 * time.Second})
	ch := w.channel()

	proxy.Silence()
	within(t, 8*time.Second, "releasing a stuck writer", func() { flood(t, ch) })
	mentions(t, w.await(millrace.EventDisconnected).Err, "nothing heard from the broker for 4s")
	if idle.IsClosed() || idle.Config.Heartbeat != time.Second {
		t.Errorf("the idle link: closed %v, heartbeat %v", idle.IsClosed(), idle.Config.Heartbeat)
	}
	proxy.Restore()
	must(t, w.channel().Close())
}

// flood publishes until the socket is full, and returns when the write fails.
func flood(t *testing.T, ch *amqp.Channel) {
	body := make([]byte, 1<<20)
	for range 256 {
		if ch.Publish("", "nowhere", false, false, amqp.Publishing{Body: body}) != nil {
			return
		}
	}
	t.Error("the writer never got stuck")
}

func TestCloseReturnsInEveryState(t *testing.T) {
	t.Parallel()
	states := map[string]func(*testing.T, *testbroker.Proxy) *watched{
		"just opened": func(t *testing.T, p *testbroker.Proxy) *watched { return open(t, to(p.URL())) },
		"connected": func(t *testing.T, p *testbroker.Proxy) *watched {
			w := open(t, to(p.URL()))
			w.conn()
			return w
		},
		"between attempts": func(t *testing.T, p *testbroker.Proxy) *watched {
			p.Down()
			w := open(t, millrace.Connection{URLs: []string{p.URL()}, Reconnect: millrace.Reconnect{Min: time.Hour}})
			w.await(millrace.EventConnectFailed)
			return w
		},
		"in the handshake": func(t *testing.T, p *testbroker.Proxy) *watched {
			url, accepted := mute(t)
			w := open(t, millrace.Connection{URLs: []string{url}, ConnectTimeout: time.Hour})
			<-accepted
			return w
		},
		"on a silent link": func(t *testing.T, p *testbroker.Proxy) *watched {
			w := open(t, millrace.Connection{URLs: []string{p.URL()}, Heartbeat: time.Minute})
			w.conn()
			p.Silence()
			return w
		},
		"in a credentials callback that ignores its context": func(t *testing.T, p *testbroker.Proxy) *watched {
			asked := make(chan struct{})
			c := to(p.URL())
			c.Credentials = func(context.Context) (string, string, error) {
				close(asked)
				<-t.Context().Done()
				return "", "", nil
			}
			w := open(t, c)
			<-asked
			return w
		},
	}
	for name, reach := range states {
		t.Run(name, func(t *testing.T) {
			w := reach(t, testbroker.Shared(t).Proxy(t))
			within(t, 3*time.Second, "Close", func() {
				var both sync.WaitGroup
				both.Go(w.Close)
				both.Go(w.Close)
				both.Wait()
			})
			if err := w.refusal(); !errors.Is(err, link.ErrClosed) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestCloseReleasesThoseWhoWait(t *testing.T) {
	t.Parallel()
	url, accepted := mute(t)
	w := open(t, to(url))
	go func() {
		<-accepted
		w.Close()
	}()
	if _, err := w.Writable(patient(t)); !errors.Is(err, link.ErrClosed) {
		t.Errorf("got %v", err)
	}
}

func TestBatchSendsEverythingInOrder(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	q := queue(t, node, nil)
	w := open(t, to(node.URL()))
	ch := w.channel()
	sizes := []int{1, 300_000, 0, 70_000, 2}
	w.conn().Batch(func() {
		for _, size := range sizes {
			must(t, ch.Publish("", q, false, false, amqp.Publishing{Body: make([]byte, size)}))
		}
	})
	for i, d := range node.Take(t, q, len(sizes)) {
		if len(d.Body) != sizes[i] {
			t.Errorf("message %d has %d bytes", i, len(d.Body))
		}
	}
}
