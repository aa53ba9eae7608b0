package topology_test

import (
	"errors"
	"testing"

	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/topology"
)

func TestMain(m *testing.M) { testbroker.Main(m) }

// noRetries spares the broker three quorum queues in tests that need none.
var noRetries = retry{Attempts: 1}

func at(url string) millrace.Connection { return millrace.Connection{URLs: []string{url}} }

func declare(t *testing.T, queues ...queue) error {
	t.Helper()
	return topology.Declare(t.Context(), at(testbroker.Shared(t).URL()), queues...)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// declareByHand declares a classic queue, as another program would.
func declareByHand(t *testing.T, name string, args amqp091.Table) {
	t.Helper()
	_, err := testbroker.Shared(t).Channel(t).QueueDeclare(name, true, false, false, false, args)
	must(t, err)
}

func exists(t *testing.T, name string) bool {
	t.Helper()
	_, err := testbroker.Shared(t).Channel(t).QueueDeclarePassive(name, true, false, false, false, nil)
	if err != nil {
		wantCode(t, err, amqp091.NotFound)
	}
	return err == nil
}

// account returns the address of a new account with these permissions.
func account(t *testing.T, permissions testbroker.Permissions) string {
	t.Helper()
	node, user := testbroker.Shared(t), testbroker.Name(t)
	node.AddUser(t, user, "secret")
	node.SetPermissions(t, user, "/", permissions)
	return node.URLFor(user, "secret", "/")
}

func body(text string) amqp091.Publishing { return amqp091.Publishing{Body: []byte(text)} }

// get waits for a message and leaves it unacked.
func get(t *testing.T, ch *amqp091.Channel, name string) (delivery amqp091.Delivery) {
	t.Helper()
	testbroker.Eventually(t, "a message in "+name, func() (ok bool) {
		var err error
		delivery, ok, err = ch.Get(name, false)
		must(t, err)
		return ok
	})
	return delivery
}

// wantBodies takes the next messages from a queue, and compares them.
func wantBodies(t *testing.T, name string, want ...string) {
	t.Helper()
	for i, delivery := range testbroker.Shared(t).Take(t, name, len(want)) {
		if string(delivery.Body) != want[i] {
			t.Errorf("message %d of %s is %q, want %q", i, name, delivery.Body, want[i])
		}
	}
}

func wantCode(t *testing.T, err error, code int) {
	t.Helper()
	if refusal, ok := errtype.As[*amqp091.Error](err); !ok || refusal.Code != code {
		t.Fatalf("got %v, want the broker's code %d", err, code)
	}
}

func wantConflict(t *testing.T, err error) *topology.ConflictError {
	t.Helper()
	conflict, ok := errtype.As[*topology.ConflictError](err)
	if !ok || !errors.Is(err, topology.ErrConflict) {
		t.Fatalf("got %v, want a conflict", err)
	}
	wantCode(t, err, amqp091.PreconditionFailed)
	return conflict
}

func wantMissing(t *testing.T, err error, parts ...string) {
	t.Helper()
	if !errors.Is(err, topology.ErrMissing) {
		t.Fatalf("got %v, want ErrMissing", err)
	}
	wantCode(t, err, amqp091.NotFound)
	wantText(t, err, parts...)
}
