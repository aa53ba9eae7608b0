package telemetry_test

import (
	"os"
	"os/exec"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	"go.opentelemetry.io/otel"

	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
)

// The install test runs this on OpenTelemetry 1.30 too, where it can panic.
func TestGlobalProvidersWorkWhenSetAfterTheRouterHasStarted(t *testing.T) {
	if testing.Short() {
		t.Skip("needs a broker, and -short is set")
	}
	// A process can set them only once.
	const alone = "MILLRACE_TEST_GLOBAL_PROVIDERS"
	if os.Getenv(alone) == "" {
		t.Parallel()
		cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=5m")
		cmd.Env = append(os.Environ(), alone+"=1")
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("%v\n%s", err, out)
		}
		return
	}

	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { t.Error(err) }))
	rig, s := testrig.New(t), newSDK(t)
	r := rig.Start(router.Consumer{Workers: 3}, func(msg *message.Message) error {
		if msg.Metadata["trace"] == "" || msg.Metadata["traceparent"] != "" {
			t.Errorf("the global propagator was not used: %v", msg.Metadata)
		}
		return nil
	})
	otel.SetTextMapPropagator(ownHeader{})
	otel.SetTracerProvider(s.TracerProvider)
	otel.SetMeterProvider(s.MeterProvider)
	testrig.Must(t, s.send(r.Publisher(), rig.Queue.Name, "order"))

	sameTree(t, s.tree(rig.Queue.Name, 3), `
caller [internal]
  send Q [producer]
    process Q [consumer 1 acked linked]`)
	s.await(1, "messaging.client.sent.messages", "rabbitmq", "127.0.0.1")
	s.await(1, "millrace.outcomes", "acked")
	s.await(2, "millrace.connections", "connected")
	s.await(3, "millrace.workers.limit")

	testrig.Must(t, r.Close())
	if _, series := s.value("millrace.connections"); series != 0 {
		t.Error("a closed router is still observed")
	}
}
