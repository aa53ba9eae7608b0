// Package examples_test builds the example programs and runs them as a user
// would. They share this one package so that they share one broker.
package examples_test

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
)

func TestMain(m *testing.M) { testbroker.Main(m) }

func TestExamples(t *testing.T) {
	node := testbroker.Shared(t)
	bin := programs(testrig.Build(t, "./demo", "./batches", "./adopt", "./quickstart", "./existing-router", "./cqrs", "./breakers", "./jobs", "./order", "./rates", "./rpc", "./embedded"))

	for name, test := range map[string]func(*testing.T, programs, *testbroker.Node){
		"DemoAddsUpEachTimeAndTouchesNothingElse":    demoAddsUp,
		"DemoFailsWhenOrdersAreLost":                 demoCatchesLoss,
		"DemoFailsWhenOrdersAreHandledTwice":         demoCatchesRepeats,
		"BatchesParkOnlyTheMessagesAtFault":          batchesParkTheBad,
		"QuickstartHandlesItsOrderAndExits":          quickstartHandles,
		"ExistingRouterRetriesAndParksItsBacklog":    existingRouterRetriesAndParks,
		"CQRSRetriesInOrderParksAndLeavesNothing":    cqrsRetriesAndParks,
		"BreakersOpenAndCloseOneDependencyAtATime":   breakersFallBack,
		"JobsRunByPriorityDelayAndSchedule":          jobsRun,
		"OrderKeepsAReadModelRight":                  orderKeepsTheModel,
		"RatesHoldForEachTenantAndAcrossReplicas":    ratesHold,
		"EmbeddedNeedsNoBroker":                      embeddedRuns,
		"AdoptRetriesInOrderAndParks":                adoptRetriesAndParks,
		"RPCMakesACall":                              rpcCalls,
		"EachExplainsAMissingAddressAndHidesABadOne": addressIsChecked,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, bin, node)
		})
	}
}

func demoAddsUp(t *testing.T, bin programs, node *testbroker.Node) {
	// A vhost of its own shows everything that the demo leaves or removes.
	vhost := testbroker.Name(t)
	node.AddVhost(t, vhost)
	url := node.URLFor("guest", "guest", vhost)
	ch := channel(t, url)
	if _, err := ch.QueueDeclare("orders", true, false, false, false, nil); err != nil {
		t.Fatal(err)
	}
	if err := ch.PublishWithContext(t.Context(), "", "orders", false, false, amqp.Publishing{}); err != nil {
		t.Fatal(err)
	}

	for range 2 {
		out := bin.run(t, 0, url, "demo")
		inOrder(t, out, "flaky-1 ", "attempt 1 failed", "handled on attempt 3")
		inOrder(t, out, "timed out", "handled on attempt 2")
		inOrder(t, out, "Read back", "5  exhausted", "12  malformed", "7  permanent")
		if want := "\nsent 320, handled 276, dead-lettered 24, duplicates 20, lost 0\n"; !strings.HasSuffix(out, want) {
			t.Errorf("the output does not end with %q:\n%s", want, out)
		}
	}

	left, err := node.Ctl("list_queues", "--quiet", "--no-table-headers", "--vhost", vhost, "name", "messages")
	if err != nil || !slices.Equal(strings.Fields(left), []string{"orders", "1"}) {
		t.Errorf("the queues afterwards are %q (%v), want only orders, with its message", left, err)
	}
	left, err = node.Ctl("list_exchanges", "--vhost", vhost, "name")
	if err != nil || strings.Contains(left, "millrace-demo") {
		t.Errorf("the exchanges afterwards are %q (%v), want none of the demo's", left, err)
	}
}

func demoCatchesLoss(t *testing.T, bin programs, node *testbroker.Node) {
	out := bin.run(t, 1, node.URL(), "demo", "-drop-malformed")
	inOrder(t, out, "sent 320, handled 276, dead-lettered 12, duplicates 20, lost 12", "do not add up", "12 messages were lost")
}

func demoCatchesRepeats(t *testing.T, bin programs, node *testbroker.Node) {
	out := bin.run(t, 1, node.URL(), "demo", "-no-dedup")
	inOrder(t, out, "sent 320, handled 296, dead-lettered 24, duplicates 0, lost 0", "20 messages were handled or dead-lettered again")
}

func batchesParkTheBad(t *testing.T, bin programs, node *testbroker.Node) {
	inOrder(t, bin.run(t, 0, node.URL(), "batches"), "stored 997 of 1000 readings", "reading-250: malformed",
		"reading-500: permanent: it is below absolute zero", "reading-750: exhausted: the insert violates a foreign key")
}

func quickstartHandles(t *testing.T, bin programs, node *testbroker.Node) {
	out := bin.run(t, 0, node.URL(), "quickstart")
	inOrder(t, out, "millrace: retried", `handled {"order_id":1} on attempt 2`)
	if depth := node.Depth(t, "millrace-quickstart"); depth != 0 {
		t.Errorf("%d messages are left in the queue", depth)
	}
}

func adoptRetriesAndParks(t *testing.T, bin programs, node *testbroker.Node) {
	inOrder(t, bin.run(t, 0, node.URL(), "adopt"), "order-1, attempt 1", "order-1, attempt 2", "order-2, attempt 1", "order-3, attempt 1",
		"dead letter order-2 of handler ship: no carrier serves this address")
}

func existingRouterRetriesAndParks(t *testing.T, bin programs, node *testbroker.Node) {
	out := bin.run(t, 0, node.URL(), "existing-router")
	inOrder(t, out, "left 3 orders", "order-1 handled on attempt 1", "order-2 failed attempt 1", "order-2 handled on attempt 2")
	inOrder(t, out, "order-3 failed attempt 1", "order-3 failed attempt 2", "order-3 failed attempt 3 and is parked",
		`dead letter {"id":"order-3"}: exhausted after 3 attempts in ship-orders`, "no carrier serves this address")
	if n := strings.Count(out, "dead letter"); n != 1 {
		t.Errorf("there are %d dead letters, want 1:\n%s", n, out)
	}
}

func cqrsRetriesAndParks(t *testing.T, bin programs, node *testbroker.Node) {
	vhost := testbroker.Name(t)
	node.AddVhost(t, vhost)
	out := bin.run(t, 0, node.URLFor("guest", "guest", vhost), "cqrs")

	inOrder(t, out, "record-ride failed attempt 1, retry in 200ms: the ride log is locked", "recorded ada's ride", "sent ada a receipt")
	inOrder(t, out, "track-fleet failed attempt 1", "bike-2 is with bob", "bike-2 is at Museum",
		"the read model: map[bike-1:at Harbour bike-2:at Museum bike-3:at Park]")
	inOrder(t, out, "send-receipt failed attempt 3, retry", "send-receipt failed attempt 4, and the message is parked",
		"dead letter BikeDocked: exhausted on attempt 4 in send-receipt: cy has no mail address")
	inOrder(t, out, "not protobuf:\n  record-ride failed attempt 1, and the message is parked",
		"dead letter RecordRide: malformed on attempt 1 in record-ride")
	if n := strings.Count(out, "dead letter"); n != 2 {
		t.Errorf("there are %d dead letters, want 2:\n%s", n, out)
	}

	for _, list := range []string{"list_queues", "list_exchanges"} {
		if left, err := node.Ctl(list, "--vhost", vhost, "name"); err != nil || strings.Contains(left, "millrace-cqrs") {
			t.Errorf("%s afterwards gives %q (%v), want none of the example's", list, left, err)
		}
	}
}

func orderKeepsTheModel(t *testing.T, bin programs, node *testbroker.Node) {
	inOrder(t, bin.run(t, 0, node.URL(), "order"), "no order", "subscribers: [ada bob]", "in order", "bob subscribed: failed", "bob unsubscribed", "subscribers: [ada]")
}

func breakersFallBack(t *testing.T, bin programs, node *testbroker.Node) {
	inOrder(t, bin.run(t, 0, node.URL(), "breakers"),
		"order 1: paid $22.00, shipping quoted",
		"order 2: paid $29.99, shipping flat rate (shipping is unavailable)",
		"[shipping breaker is open]",
		"order 5: paid $29.99, shipping flat rate (circuit breaker is open)",
		"[shipping breaker is closed]",
		"order 7: paid $22.00, shipping quoted",
		"order 8: attempt 1 failed (payments is unavailable)",
		"[payments breaker is open]",
		"[payments breaker is closed]",
		"order 8: paid $22.00, shipping quoted",
	)
}

func jobsRun(t *testing.T, bin programs, node *testbroker.Node) {
	out := bin.run(t, 0, node.URL(), "jobs")
	inOrder(t, out, "mailed a password reset", "mailed the reminder")
	inOrder(t, out, "snoozing", "published the video on attempt 1")
	inOrder(t, out, "ran report@")
}

func embeddedRuns(t *testing.T, bin programs, _ *testbroker.Node) {
	inOrder(t, bin.run(t, 0, "", "embedded"), "order-1: a duplicate", "10s later", "order-2: charged on attempt 3",
		"invoice-for-order-2 to invoices", "order-4: permanent", "order-5: malformed", "order-3: exhausted on attempt 4")
}

func rpcCalls(t *testing.T, bin programs, node *testbroker.Node) {
	inOrder(t, bin.run(t, 0, node.URL(), "rpc"), "1 + 2 = 3")
}

func addressIsChecked(t *testing.T, bin programs, node *testbroker.Node) {
	for _, name := range []string{"demo", "quickstart", "existing-router", "breakers"} {
		inOrder(t, bin.run(t, 1, "", name), "AMQP_URL is not set", "make example NAME="+name)
		if out := bin.run(t, 1, "amqp://guest:s3cret%zz@"+node.Addr(), name); strings.Contains(out, "s3cret") {
			t.Errorf("%s shows the password: %s", name, out)
		}
	}
}

// programs is the folder that holds the built examples.
type programs string

// run returns all that a program printed, and fails the test on another exit code.
func (p programs) run(t *testing.T, wantCode int, url, name string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 5*testbroker.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, filepath.Join(string(p), name), args...)
	// A race must not pass for an expected failure, so it ends the program with its own code.
	cmd.Env = append(os.Environ(), "AMQP_URL="+url, "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	out, err := cmd.CombinedOutput()
	if code := cmd.ProcessState.ExitCode(); code != wantCode {
		t.Fatalf("%s exited with %d (%v), want %d:\n%s", name, code, err, wantCode, out)
	}
	return string(out)
}

// inOrder checks that out has each of parts, one after another.
func inOrder(t *testing.T, out string, parts ...string) {
	t.Helper()
	rest := out
	for _, part := range parts {
		var found bool
		if _, rest, found = strings.Cut(rest, part); !found {
			t.Errorf("%q is missing or out of order in:\n%s", part, out)
			return
		}
	}
}

func channel(t *testing.T, url string) *amqp.Channel {
	t.Helper()
	conn, err := amqp.Dial(url)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	ch, err := conn.Channel()
	if err != nil {
		t.Fatal(err)
	}
	return ch
}

func read(t *testing.T, file string) string {
	t.Helper()
	data, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}
