package middleware_test

import (
	"errors"
	"flag"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/middleware"
)

func TestMain(m *testing.M) {
	// Defaults, which the command line overrides.
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.checks", "1000")
	slog.SetDefault(slog.New(slog.DiscardHandler))
	testbroker.Main(m)
}

var errBoom = errors.New("boom")

type builder = func(middleware.Config) (message.HandlerMiddleware, error)

// timed runs test on a fake clock, with a world of its own.
func timed(t *testing.T, test func(*testing.T, *world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		defer time.Sleep(24 * time.Hour) // abandoned handlers end
		test(t, newWorld(t))
	})
}

// timedCase is timed for one case of a table.
func timedCase(t *testing.T, name string, test func(*testing.T, *world)) {
	t.Helper()
	t.Run(name, func(t *testing.T) { timed(t, test) })
}

func chain(handle message.HandlerFunc, layers ...message.HandlerMiddleware) message.HandlerFunc {
	for _, layer := range slices.Backward(layers) {
		handle = layer(handle)
	}
	return handle
}

func noOutput(handle message.NoPublishHandlerFunc) message.HandlerFunc {
	return func(msg *message.Message) ([]*message.Message, error) { return nil, handle(msg) }
}

func returning(err error) message.HandlerFunc {
	return noOutput(func(*message.Message) error { return err })
}

func withOutput(msg *message.Message) ([]*message.Message, error) {
	return []*message.Message{message.NewMessage(msg.UUID, nil)}, nil
}

func order(id string) amqp.Delivery {
	return amqp.Delivery{Exchange: "shop", RoutingKey: "order.created", MessageId: id, Body: []byte("{}"), DeliveryMode: amqp.Persistent}
}

func orderWith(headers amqp.Table) amqp.Delivery {
	d := order("a")
	d.Headers = headers
	return d
}

func read(d amqp.Delivery) *message.Message {
	d.Body = slices.Clone(d.Body)
	msg, _ := millrace.Marshaler{}.Unmarshal(d)
	return msg
}

type tester interface {
	Helper()
	Errorf(string, ...any)
	Fatalf(string, ...any)
}

func must(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func equal[T comparable](t tester, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func same[T comparable](t tester, what string, got []T, want ...T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func contains(t tester, text, part string) {
	t.Helper()
	if !strings.Contains(text, part) {
		t.Errorf("%.300q does not contain %q", text, part)
	}
}
