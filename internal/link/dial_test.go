package link_test

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/testbroker"
)

// serve runs a server that handles one client at a time, and returns its URL.
func serve(t *testing.T, handle func(net.Conn)) string {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	var server sync.WaitGroup
	server.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			handle(client)
			_ = client.Close()
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		server.Wait()
	})
	return "amqp://guest:guest@" + listener.Addr().String() + "/"
}

// mute runs a server that accepts and never answers.
func mute(t *testing.T) (url string, accepted <-chan struct{}) {
	t.Helper()
	first := make(chan struct{})
	signal := sync.OnceFunc(func() { close(first) })
	return serve(t, func(client net.Conn) {
		signal()
		_, _ = io.Copy(io.Discard, client)
	}), first
}

func TestDeadAndSilentNodesArePassedOver(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	dead, first, second := node.Proxy(t), node.Proxy(t), node.Proxy(t)
	dead.Down()
	silent, _ := mute(t)
	second.Down()
	w := open(t, millrace.Connection{URLs: []string{dead.URL(), silent, first.URL(), second.URL()}, ConnectTimeout: time.Hour})
	if got := w.conn().Address; got != first.Addr() {
		t.Fatalf("connected to %s", got)
	}
	second.Up()
	first.Down()
	w.await(millrace.EventDisconnected)
	if got := w.conn().Address; got != second.Addr() {
		t.Errorf("failed over to %s", got)
	}
}

func TestSlowNodesLeaveOneConnection(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	slow := node.Proxy(t)
	slow.Latency(150 * time.Millisecond)
	name := testbroker.Name(t)
	w := open(t, millrace.Connection{URLs: []string{slow.URL(), slow.URL(), slow.URL()}, Name: name})
	must(t, w.channel().Close())
	testbroker.Eventually(t, "one connection", func() bool { return strings.Count(strings.Join(node.Connections(t), " "), name) == 1 })
}

func TestAttemptEndsAtTheConnectTimeout(t *testing.T) {
	t.Parallel()
	url, _ := mute(t)
	for _, c := range []millrace.Connection{
		{URLs: []string{url}, ConnectTimeout: 50 * time.Millisecond},
		to(url + "?connection_timeout=50"),
	} {
		began := time.Now()
		w := open(t, c)
		e := w.await(millrace.EventConnectFailed)
		if mentions(t, e.Err, "no answer"); e.Time.Sub(began) > 3*time.Second {
			t.Errorf("%v took %v", c.URLs, e.Time.Sub(began))
		}
		w.Close()
	}
}

func TestPortThatSpeaksSomethingElseIsPointedOut(t *testing.T) {
	t.Parallel()
	url := serve(t, func(client net.Conn) {
		_, _ = io.WriteString(client, "HTTP/1.1 400 Bad Request\r\n\r\n")
		_, _ = io.Copy(io.Discard, client)
	})
	mentions(t, open(t, to(url)).await(millrace.EventConnectFailed).Err, "check the port")
}

func TestLinkCutAtAnyByteOfTheHandshakeIsNotFatal(t *testing.T) {
	t.Parallel()
	proxy := testbroker.Shared(t).Proxy(t)
	for cut := range 2000 {
		proxy.CutAfter(cut)
		err := link.DialOnce(patient(t), to(proxy.URL()))
		switch {
		case err == nil && cut < 400:
			t.Fatalf("connected though cut after %d bytes", cut)
		case err == nil:
			return
		case link.IsFatal(err), strings.Contains(err.Error(), "password"), strings.Contains(err.Error(), "vhost"):
			t.Fatalf("cut after %d bytes: %v", cut, err)
		}
	}
	t.Fatal("the handshake never completed")
}

func TestRefusalFailsAtOnceAndShowsNoPassword(t *testing.T) {
	t.Parallel()
	const password = "hunter2"
	node := testbroker.Shared(t)
	user := testbroker.Name(t)
	node.AddUser(t, user, password)
	dead := node.Proxy(t)
	dead.Down()
	for name, c := range map[string]millrace.Connection{
		"wrong password":          to(node.URLFor("guest", password, "/")),
		"wrong password amqplain": to(node.URLFor("guest", password, "/") + "?auth_mechanism=amqplain"),
		"wrong vhost":             to(node.URLFor(user, password, "missing")),
		"no access to the vhost":  to(node.URLFor(user, password, "/")),
		"no such mechanism":       to(node.URLFor(user, password, "/") + "?auth_mechanism=external"),
		"beside a dead node":      to(strings.Replace(dead.URL(), ":guest", ":"+password, 1), node.URLFor("guest", password, "/")),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := open(t, c)
			_, dialErr := link.Dial(patient(t), c)
			for _, err := range []error{w.refusal(), w.Trouble(), w.await(millrace.EventConnectFailed).Err, dialErr} {
				if !errors.Is(err, millrace.ErrAccessRefused) || strings.Contains(err.Error(), password) {
					t.Errorf("got %v", err)
				}
			}
			w.Close()
			if log := w.log.String(); len(w.events) != 1 || strings.Contains(log, password) {
				t.Errorf("want one event and no password:\n%s", log)
			}
		})
	}
}

func TestRotatedPasswordIsPickedUpAndALateRefusalIsNotFatal(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	user := testbroker.Name(t)
	node.AddUser(t, user, "first")
	node.SetPermissions(t, user, "/", testbroker.AllowAll())
	var password atomic.Value
	password.Store("first")
	c := to(node.URLFor("nobody", "nothing", "/"))
	c.Credentials = func(context.Context) (string, string, error) {
		current, _ := password.Load().(string)
		return user, current, nil
	}
	w := open(t, c)
	conn := w.conn()

	node.SetPassword(t, user, "second")
	conn.Abort()
	if err := w.await(millrace.EventConnectFailed).Err; !errors.Is(err, millrace.ErrAccessRefused) {
		t.Errorf("got %v", err)
	}
	password.Store("second")
	must(t, w.channel().Close())
}

func TestFailingCredentialsCallbackIsAskedAgain(t *testing.T) {
	t.Parallel()
	var calls atomic.Int32
	c := to(testbroker.Shared(t).URL())
	c.Credentials = func(context.Context) (string, string, error) {
		switch calls.Add(1) {
		case 1:
			return "", "", errors.New("the vault is sealed")
		case 2:
			panic("the vault is gone")
		}
		return "guest", "guest", nil
	}
	w := open(t, c)
	mentions(t, w.await(millrace.EventConnectFailed).Err, "the vault is sealed")
	mentions(t, w.await(millrace.EventConnectFailed).Err, "the vault is gone")
	w.conn()
}

func TestStuckCredentialsCallbacksDoNotPileUp(t *testing.T) {
	t.Parallel()
	url, _ := mute(t)
	var calls atomic.Int32
	w := open(t, millrace.Connection{
		URLs: []string{url}, ConnectTimeout: 10 * time.Millisecond, Reconnect: millrace.Reconnect{Backoff: millrace.BackoffImmediate},
		Credentials: func(context.Context) (string, string, error) {
			calls.Add(1)
			<-t.Context().Done()
			return "", "", nil
		},
	})
	for range 20 {
		mentions(t, w.await(millrace.EventConnectFailed).Err, "Connection.Credentials")
	}
	if n := calls.Load(); n > 8 {
		t.Errorf("%d calls are stuck", n)
	}
}

func TestDialWaitsForTheBrokerUntilItsContextEnds(t *testing.T) {
	t.Parallel()
	proxy := testbroker.Shared(t).Proxy(t)
	proxy.Down()
	brief, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
	defer cancel()
	_, err := link.Dial(brief, to(proxy.URL()))
	if mentions(t, err, proxy.Addr()); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}

	c, attempts := to(proxy.URL()), 0
	c.Credentials = func(context.Context) (string, string, error) {
		if attempts++; attempts == 3 {
			proxy.Up()
		}
		return "guest", "guest", nil
	}
	conn, err := link.Dial(patient(t), c)
	must(t, err)
	conn.Close()

	_, err = link.Dial(patient(t), to())
	mentions(t, err, "URLs is empty")
}
