package millrace_test

import (
	"os"
	"regexp"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestThePermissionsInTheChecklistAreEnough(t *testing.T) {
	rig := testrig.New(t)
	page, err := os.ReadFile("docs/production.md")
	testrig.Must(t, err)
	patterns := regexp.MustCompile(`(?s)set_permissions .*?'(.*?)'.*?'(.*?)'.*?'(.*?)'`).FindStringSubmatch(string(page))
	if patterns == nil {
		t.Fatal("the page has no permissions")
	}
	name := testbroker.Name(t)
	rig.Node.AddVhost(t, name)
	for _, command := range [][]string{{"add_user", name, "secret"}, append([]string{"set_permissions", "-p", name, name}, patterns[1:]...)} {
		_, err := rig.Node.Ctl(command...)
		testrig.Must(t, err)
	}
	rig.Config.Connection.URLs, rig.Config.Ladder = []string{rig.Node.URLFor(name, "secret", name)}, topology.Ladder{}
	rig.Queue.Name, rig.Queue.Bindings = "orders", []topology.Binding{{Exchange: "shop", Key: "order.*"}}

	r := rig.Start(router.Consumer{}, func(*message.Message) error { return errFlaky })
	testrig.Must(t, r.Publisher().PublishAfter(t.Context(), testrig.Delay, "shop", "order.created", message.NewMessage("order", nil)))
	rig.Events.Wait(t, millrace.EventParked, 1)
	dead, err := deadletter.New(deadletter.Config{Connection: rig.Config.Connection, Queue: rig.Queue})
	testrig.Must(t, err)
	_, err = dead.Replay(t.Context(), deadletter.Filter{}, deadletter.Pace{})
	testrig.Must(t, err)
	rig.Events.Wait(t, millrace.EventParked, 2)
}
