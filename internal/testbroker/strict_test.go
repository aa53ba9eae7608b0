package testbroker_test

import (
	"net/http"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
)

func TestAStrictNodeHasItsDefaultTypePolicyAndChannelLimit(t *testing.T) {
	t.Parallel()
	node := testbroker.Private(t, testbroker.WithStrict(), testbroker.WithManagement())
	if _, err := node.Channel(t).QueueDeclare("plain", true, false, false, false, nil); err != nil {
		t.Fatal(err)
	}
	if got := node.QueueArguments(t, "plain")["x-queue-type"]; got != "quorum" {
		t.Errorf("a queue without arguments has the type %v", got)
	}
	node.Publish(t, "", "plain", amqp.Publishing{Expiration: "1"})
	if got := node.Take(t, testbroker.StrictDeadLetters, 1)[0].RoutingKey; got != testbroker.StrictKey {
		t.Errorf("the dead letter has the key %q", got)
	}
	conn, err := amqp.Dial(node.URL())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if got := conn.Config.ChannelMax; got != testbroker.StrictChannels {
		t.Errorf("a connection may have %d channels", got)
	}

	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	answer, err := client.Get(node.ManagementURL("guest", "guest") + "/api/overview")
	if err != nil {
		t.Fatal(err)
	}
	defer answer.Body.Close()
	if answer.StatusCode != http.StatusOK {
		t.Errorf("the management API answered %s", answer.Status)
	}
}
