//go:build slow

package rpc_test

import (
	"bufio"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/internal/testtool"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/rpc"
	"github.com/millrace-go/millrace/topology"
)

// start runs a program until the test ends, and returns a way to read its next line.
func start(t *testing.T, env []string, program string, args ...string) (next func() string) {
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), env...), os.Stderr
	stdout, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	lines := bufio.NewScanner(stdout)
	return func() string {
		line := make(chan string, 1)
		go func() { lines.Scan(); line <- lines.Text() }()
		return testrig.Await(t, program, line)
	}
}

func comq(t *testing.T, url string, args ...string) (next func() string) {
	modules, err := testtool.NodeModules(t.Context(), "comq", "0.12.0")
	must(t, err)
	npm, err := testtool.NPM.Find(t.Context())
	must(t, err)
	return start(t, []string{"AMQP_URL=" + url, "NODE_PATH=" + modules}, npm.Sibling("node"), append([]string{"testdata/comq.js"}, args...)...)
}

func expect(t *testing.T, next func() string, want string) {
	t.Helper()
	if got := next(); got != want {
		t.Fatalf("the line is %q, want %q", got, want)
	}
}

func TestSlowRequestsAndEventsGoBothWaysWithComq(t *testing.T) {
	for _, encoding := range []string{"application/json", "application/msgpack"} {
		t.Run(encoding, func(t *testing.T) {
			w := newWorld(t)
			name := w.Queue.Name
			w.Queue.Type = topology.Plain
			r := w.Router()
			must(t, rpc.Serve(r, router.Consumer{Queue: w.Queue}, rpc.NewCommand("", add)))
			heard := make(chan pair, 1)
			must(t, r.Handle(router.Consumer{Queue: topology.Group(name+".from-node", "go")}, router.Typed(func(_ *message.Message, p pair) error {
				heard <- p
				return nil
			})))
			w.Run(r)

			next := comq(t, w.Node.URL(), name, encoding, "peer")
			expect(t, next, "3.5")
			if p := testrig.Await(t, "the event", heard); p != (pair{4, 5}) {
				t.Errorf("heard %v", p)
			}
			product, err := rpc.Call[float64](t.Context(), w.client(rpc.ClientConfig{ContentType: encoding, Fast: true}), rpc.Target{Queue: name + ".multiply"}, pair{1.5, 4})
			if product != 6 {
				t.Error(product, err)
			}
			must(t, publisher.Emit(t.Context(), r.Publisher(), publisher.Event[pair]{Exchange: name + ".from-go", Body: pair{6, 7}, ContentType: encoding}))
			expect(t, next, `{"a":6,"b":7}`)
		})
	}
}

func TestSlowComqCallsTheExample(t *testing.T) {
	w := newWorld(t)
	program := filepath.Join(testrig.Build(t, "../../examples/rpc"), "rpc")
	expect(t, start(t, []string{"AMQP_URL=" + w.Node.URL()}, program, "serve"), "Answering on add_numbers")
	expect(t, comq(t, w.Node.URL(), "add_numbers", "application/json"), "3.5")
}
