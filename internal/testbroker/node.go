package testbroker

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"
)

// bootTimeout allows for several nodes booting on a busy machine.
const bootTimeout = 3 * time.Minute

// Node is one RabbitMQ server. Its methods are safe for concurrent use; those
// that take a test fail it on error, and act on the default vhost.
type Node struct {
	site     *site
	ownsSite bool
	shared   bool
	strict   bool
	name     string
	version  string
	tls      *TLS

	amqpPort, distPort, tlsPort, httpPort port

	mu sync.Mutex
	vm *process // nil while the node is down
}

// Start starts a node and waits until it accepts clients. ctx bounds only that
// wait: the node runs until [Node.Close].
func Start(ctx context.Context, opts ...Option) (*Node, error) {
	s, err := newSite(ctx)
	if err != nil {
		return nil, err
	}
	n := &Node{site: s, ownsSite: true}
	if err := n.create(ctx, opts); err != nil {
		n.Close()
		return nil, err
	}
	return n, nil
}

func (n *Node) create(ctx context.Context, opts []Option) error {
	if err := n.configure(opts); err != nil {
		return err
	}
	if err := n.boot(ctx); err != nil {
		return err
	}
	if n.tls != nil {
		if err := n.addCertUser(); err != nil {
			return err
		}
	}
	if err := n.makeStrict("/"); err != nil {
		return err
	}
	return n.eval(&n.version, `list_to_binary(rabbit_misc:version())`)
}

func (n *Node) boot(ctx context.Context) error {
	log, err := os.OpenFile(n.logFile(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()

	cmd := exec.Command(n.site.server.Path, "-noinput")
	cmd.Dir = n.site.home
	cmd.Env = n.env()
	cmd.Stdout, cmd.Stderr = log, log
	if n.vm, err = startProcess(cmd); err != nil {
		return fmt.Errorf("start RabbitMQ: %w", err)
	}

	ctx, cancel := context.WithTimeout(ctx, bootTimeout)
	defer cancel()
	err = n.vm.await(ctx, func() error {
		if err := n.amqpPort.checkOpen(); err != nil {
			return err
		}
		return n.eval(nil, `true = rabbit:is_running()`)
	})
	if err == nil {
		err = n.awaitManagement(ctx)
	}
	if err != nil {
		return fmt.Errorf("start %s on the Erlang in %s: %w\n%s", n.site.server.Path, n.site.erlang.Bin, err, n.logTail())
	}
	return nil
}

// Name returns the Erlang node name, as [Node.QueueLeader] reports it.
func (n *Node) Name() string { return n.name }

// Addr returns the host and port of the AMQP listener.
func (n *Node) Addr() string { return n.amqpPort.addr() }

// URL returns the address of the default vhost, for an account that may do anything.
func (n *Node) URL() string { return guestURL("amqp", n.Addr()) }

// URLFor returns the address of a vhost for another account.
func (n *Node) URLFor(user, password, vhost string) string {
	return "amqp://" + url.UserPassword(user, password).String() + "@" + n.Addr() + "/" + url.PathEscape(vhost)
}

func guestURL(scheme, addr string) string { return scheme + "://guest:guest@" + addr + "/" }

// Version returns the server's version, such as "4.2.5".
func (n *Node) Version() string { return n.version }

// Stop shuts the node down in good order, and returns once it is gone.
func (n *Node) Stop(t testing.TB) {
	t.Helper()
	n.mustBePrivate(t)
	n.mu.Lock()
	defer n.mu.Unlock()
	must(t, n.stop())
}

// Kill ends the node as kill -9 does, and returns once it is gone.
func (n *Node) Kill(t testing.TB) {
	t.Helper()
	n.mustBePrivate(t)
	// RabbitMQ saves its list of quorum queues half a second after a declare, and a
	// node that dies sooner comes back with a queue that never answers. Messages
	// are not in these tables. The call fails only if the node is already down.
	_ = n.eval(nil, `[dets:sync(Table) || Table <- dets:all()]`)
	n.kill()
}

// Restart stops the node if it is running, starts it with the same ports and
// data, and returns once it accepts clients.
func (n *Node) Restart(t testing.TB) {
	t.Helper()
	n.mustBePrivate(t)
	n.mu.Lock()
	defer n.mu.Unlock()
	must(t, n.stop())
	// Not the test's context, which has ended by the time cleanups run.
	must(t, n.boot(context.Background()))
}

// Close kills a node that came from [Start], and removes its data.
func (n *Node) Close() {
	n.kill()
	n.amqpPort.release()
	n.distPort.release()
	n.tlsPort.release()
	n.httpPort.release()
	if n.ownsSite {
		n.site.close()
	}
}

// stop needs n.mu held.
func (n *Node) stop() error {
	vm := n.vm
	if vm == nil {
		return nil
	}
	n.vm = nil
	return vm.terminate()
}

func (n *Node) kill() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.vm != nil {
		n.vm.kill()
		n.vm = nil
	}
}

func (n *Node) logFile() string { return n.path("output.log") }

func (n *Node) logTail() string {
	data, err := os.ReadFile(n.logFile())
	if err != nil {
		return err.Error()
	}
	lines := strings.Split(strings.TrimSpace(string(data)), "\n")
	return strings.Join(lines[max(0, len(lines)-40):], "\n")
}
