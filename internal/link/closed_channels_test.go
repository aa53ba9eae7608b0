package link_test

import (
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
)

func TestDeliveriesAfterAChannelsErrorCostNeitherTheConnectionNorAMessage(t *testing.T) {
	t.Parallel()
	const rounds, burst = 50, 5
	node := testbroker.Shared(t)
	for _, args := range []amqp.Table{nil, {"x-queue-type": "quorum", "x-delivery-limit": 2 * rounds}} {
		q, producer := queue(t, node, args), node.Channel(t)
		conn := open(t, to(node.URL())).conn()
		for range rounds {
			ch, err := conn.Channel()
			must(t, err)
			closed := ch.NotifyClose(make(chan *amqp.Error, 1))
			deliveries, err := ch.Consume(q, "", false, false, false, false, nil)
			must(t, err)
			for range burst {
				must(t, producer.Publish("", q, false, false, amqp.Publishing{}))
			}
			<-deliveries
			must(t, ch.Ack(1<<40, false)) // the broker closes the channel, with the rest on its way
			mentions(t, <-closed, "unknown delivery tag")
		}
		ch, err := conn.Channel()
		must(t, err)
		testbroker.Eventually(t, "all messages to be back", func() bool {
			state, err := ch.QueueDeclarePassive(q, true, false, false, false, nil)
			must(t, err)
			return state.Messages == rounds*burst
		})
	}
}

func TestARequestThatMissedItsChannelsEndDoesNotCostTheConnection(t *testing.T) {
	t.Parallel()
	conn := open(t, to(testbroker.Shared(t).URL())).conn()
	first, err := conn.Channel()
	must(t, err)
	_, err = first.QueueDeclarePassive(testbroker.Name(t), true, false, false, false, nil)
	mentions(t, err, "NOT_FOUND")
	qosOnTheFirst := []byte{1, 0, 1, 0, 0, 0, 11, 0, 60, 0, 10, 0, 0, 0, 0, 0, 1, 0, 0xce}
	must(t, conn.WriteFrame(qosOnTheFirst))
	for range 20 { // the broker's refusal would come from another of its processes
		ch, err := conn.Channel()
		must(t, err)
		must(t, ch.Close())
	}
}

func TestTheNumberOfAFailedChannelCanBeUsedAgain(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	q, conn := queue(t, node, nil), open(t, to(node.URL()+"?channel_max=1")).conn()
	if conn.Config.ChannelMax != 1 {
		t.Fatalf("there are %d numbers", conn.Config.ChannelMax)
	}
	timer := time.AfterFunc(20*time.Second, conn.Abort) // a frame that is wrongly dropped leaves a call waiting
	defer timer.Stop()
	for _, body := range []string{"a", "b", "c"} {
		ch, err := conn.Channel()
		must(t, err)
		must(t, ch.Publish("", q, false, false, amqp.Publishing{Body: []byte(body)}))
		if got := receive(t, ch, q).Body; string(got) != body {
			t.Fatalf("got %q, want %q", got, body)
		}
		_, err = ch.QueueDeclarePassive(testbroker.Name(t), true, false, false, false, nil)
		mentions(t, err, "NOT_FOUND")
	}
}
