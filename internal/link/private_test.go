package link_test

import (
	"context"
	"crypto/tls"
	"errors"
	"net/url"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/testbroker"
)

// These share one node, since each takes seconds to start.
func TestOnANodeOfItsOwn(t *testing.T) {
	t.Parallel()
	node := testbroker.Private(t, testbroker.WithTLS(), testbroker.WithConfig("ssl_options.fail_if_no_peer_cert = true", "frame_max = 16384"))
	for _, test := range []struct {
		name string
		run  func(*testing.T, *testbroker.Node)
	}{
		{"client certificate logs in", clientCertificateLogsIn},
		{"missing certificate fails at once", missingCertificateFailsAtOnce},
		{"no cipher suite in common fails at once", noCommonCipherFailsAtOnce},
		{"unusable certificate file fails at once", unusableCertificateFileFailsAtOnce},
		{"untrusted broker is reported and not used", untrustedBrokerIsNotUsed},
		{"the broker's frame size is kept to", frameSizeIsKeptTo},
		{"alarm blocks and unblocks", alarmBlocksAndUnblocks},
		{"close under an alarm releases a stuck writer", closeUnderAnAlarm},
		{"connection limit is waited out", connectionLimitIsWaitedOut},
		{"operator's close and a crash are survived", operatorAndCrashAreSurvived},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, node) })
	}
}

func clientCertificateLogsIn(t *testing.T, node *testbroker.Node) {
	s := node.TLS(t)
	external := "amqps://nobody:nothing@" + s.Addr + "/?auth_mechanism=EXTERNAL"
	files := url.Values{"cacertfile": {s.CAFile}, "certfile": {s.CertFile}, "keyfile": {s.KeyFile}, "server_name_indication": {"localhost"}}
	for _, c := range []millrace.Connection{
		{URLs: []string{s.URL}, TLS: s.Config()},
		{URLs: []string{external}, TLS: s.Config()},
		to(external + "&" + files.Encode()),
	} {
		must(t, open(t, c).channel().Close())
	}
}

func missingCertificateFailsAtOnce(t *testing.T, node *testbroker.Node) {
	s := node.TLS(t)
	for _, version := range []uint16{tls.VersionTLS13, tls.VersionTLS12} {
		config := &tls.Config{RootCAs: s.RootCAs, MinVersion: tls.VersionTLS12, MaxVersion: version}
		err := open(t, millrace.Connection{URLs: []string{s.URL}, TLS: config}).refusal()
		if mentions(t, err, "client certificate"); !errors.Is(err, millrace.ErrAccessRefused) {
			t.Errorf("%s: %v", tls.VersionName(version), err)
		}
	}
}

func noCommonCipherFailsAtOnce(t *testing.T, node *testbroker.Node) {
	s := node.TLS(t)
	config := s.Config()
	config.MaxVersion, config.CipherSuites = tls.VersionTLS12, []uint16{tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256} // its key is not RSA
	mentions(t, open(t, millrace.Connection{URLs: []string{s.URL}, TLS: config}).refusal(), "cipher suites")
}

func unusableCertificateFileFailsAtOnce(t *testing.T, node *testbroker.Node) {
	s := node.TLS(t)
	for parameter, file := range map[string]string{"cacertfile": s.KeyFile, "certfile": s.CertFile, "keyfile": s.KeyFile} {
		for _, suffix := range []string{"", ".missing"} {
			mentions(t, open(t, to(s.URL+"?"+parameter+"="+url.QueryEscape(file+suffix))).refusal(), parameter)
		}
	}
}

func untrustedBrokerIsNotUsed(t *testing.T, node *testbroker.Node) {
	s := node.TLS(t)
	otherName := s.Config()
	otherName.ServerName = "other.invalid"
	for _, config := range []*tls.Config{nil, otherName} {
		w := open(t, millrace.Connection{URLs: []string{s.URL}, TLS: config})
		for range 2 {
			err := w.await(millrace.EventConnectFailed).Err
			if _, ok := errtype.As[*tls.CertificateVerificationError](err); !ok || strings.Contains(err.Error(), "check the port") {
				t.Errorf("got %v", err)
			}
		}
		w.Close()
	}
}

func frameSizeIsKeptTo(t *testing.T, node *testbroker.Node) {
	s := node.TLS(t)
	w := open(t, millrace.Connection{URLs: []string{s.URL}, TLS: s.Config()})
	q, ch := queue(t, node, nil), w.channel()
	must(t, ch.Publish("", q, false, false, amqp.Publishing{Body: make([]byte, 200_000)}))
	if got := len(receive(t, ch, q).Body); got != 200_000 || w.conn().FrameMax() != 16384 {
		t.Errorf("%d bytes, FrameMax %d", got, w.conn().FrameMax())
	}
}

func block(t *testing.T, node *testbroker.Node) (*watched, *amqp.Channel) {
	t.Helper()
	w := open(t, to(node.URL()))
	ch := w.channel()
	node.MemoryAlarm(t, true)
	testbroker.Eventually(t, "the block", func() bool {
		must(t, ch.Publish("", "nowhere", false, false, amqp.Publishing{}))
		return w.Blocked()
	})
	return w, ch
}

func alarmBlocksAndUnblocks(t *testing.T, node *testbroker.Node) {
	w, _ := block(t, node)
	mentions(t, w.await(millrace.EventBlocked).Err, "memory")
	conn := w.conn()
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := w.Writable(ended)
	mentions(t, err, "blocking publishers")

	node.MemoryAlarm(t, false)
	w.await(millrace.EventUnblocked)
	if got, err := w.Writable(patient(t)); got != conn || w.Blocked() || w.Trouble() != nil {
		t.Errorf("Writable: %v; Trouble: %v", err, w.Trouble())
	}
}

func closeUnderAnAlarm(t *testing.T, node *testbroker.Node) {
	w, ch := block(t, node)
	defer node.MemoryAlarm(t, false)
	go w.Close()
	within(t, 4*time.Second, "releasing the writer", func() {
		flood(t, ch)
		w.Close()
	})
}

func connectionLimitIsWaitedOut(t *testing.T, node *testbroker.Node) {
	node.AddVhost(t, "limited")
	_, err := node.Ctl("set_vhost_limits", "-p", "limited", `{"max-connections": 1}`)
	must(t, err)
	c := to(node.URLFor("guest", "guest", "limited"))
	first := open(t, c)
	must(t, first.channel().Close())
	second := open(t, c)
	mentions(t, second.await(millrace.EventConnectFailed).Err, "connection limit")
	first.Close()
	second.conn()
}

func operatorAndCrashAreSurvived(t *testing.T, node *testbroker.Node) {
	w := open(t, to(node.URL()))
	w.conn()
	testbroker.Eventually(t, "the broker to list it", func() bool { return len(node.Connections(t)) > 0 })
	node.CloseConnections(t)
	mentions(t, w.await(millrace.EventDisconnected).Err, "CONNECTION_FORCED")
	w.await(millrace.EventConnected)

	node.Kill(t)
	w.await(millrace.EventDisconnected)
	// A link that is new must not take a booting node's answers for a refusal.
	eager := open(t, millrace.Connection{URLs: []string{node.URL()}, Reconnect: millrace.Reconnect{Backoff: millrace.BackoffImmediate}})
	node.Restart(t)
	back := time.Now()
	if gap := w.await(millrace.EventConnected).Time.Sub(back); gap > 5*time.Second {
		t.Errorf("connected %v after the broker's return", gap)
	}
	eager.conn()
}
