// Package testbroker runs private RabbitMQ nodes for tests, examples and
// benchmarks. A node listens on loopback only, keeps its data in a temporary
// folder and, on Linux, dies with the process that started it.
//
// Most tests use the [Shared] node, and keep apart by naming their queues with
// [Name] and breaking links with a [Proxy]. A test that disturbs the whole
// broker takes a [Private] one, or a [Cluster]. In each case the package needs:
//
//	func TestMain(m *testing.M) { testbroker.Main(m) }
//
// Package testtool finds or installs the servers. MILLRACE_TEST_RABBITMQ=3.10
// selects a version, and a path selects an installation.
package testbroker

import (
	"context"
	"fmt"
	"os"
	"sync"
	"testing"

	"go.uber.org/goleak"
)

var shared struct {
	once sync.Once
	node *Node
	err  error
}

// Main runs a package's tests, stops the shared node, fails if a goroutine is
// left, and exits.
func Main(m *testing.M, ignore ...goleak.Option) {
	code := m.Run()
	if shared.node != nil {
		shared.node.Close()
	}
	if sharedPostgres.server != nil {
		sharedPostgres.server.Close()
	}
	// A failed test may have skipped its cleanup, and the leaks would bury the failure.
	if code == 0 {
		if err := goleak.Find(ignore...); err != nil {
			fmt.Fprintln(os.Stderr, "testbroker:", err)
			code = 1
		}
	}
	os.Exit(code)
}

// Shared returns the test binary's one node, starting it on first use. Under
// -short it skips the test.
func Shared(t testing.TB) *Node {
	t.Helper()
	skipIfShort(t)
	shared.once.Do(func() {
		shared.node, shared.err = Start(context.Background())
		if shared.err == nil {
			shared.node.shared = true
		}
	})
	must(t, shared.err)
	return shared.node
}

// Private starts a node that lasts as long as the test, which takes some
// seconds. Under -short it skips the test.
func Private(t testing.TB, opts ...Option) *Node {
	t.Helper()
	skipIfShort(t)
	n, err := Start(t.Context(), opts...)
	must(t, err)
	n.closeWith(t)
	return n
}

func (n *Node) closeWith(t testing.TB) {
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the log of %s ends:\n%s", n.name, n.logTail())
		}
		n.Close()
	})
}

// mustBePrivate keeps one test's fault from failing the tests beside it.
func (n *Node) mustBePrivate(t testing.TB) {
	t.Helper()
	if n.shared {
		t.Fatal("testbroker: this would disturb other tests on the shared node: use Private, or a Proxy")
	}
}

func skipIfShort(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("needs a broker, and -short is set")
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("testbroker: %v", err)
	}
}
