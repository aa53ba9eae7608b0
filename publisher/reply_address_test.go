package publisher_test

import (
	"strconv"
	"sync"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
)

func TestAReplyReachesEachFormOfAddress(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	exchange, queue := newExchange(t, node, "#")
	slashed := exchange + "/also a queue"
	_, err := node.Channel(t).QueueDeclare(slashed, true, false, false, false, nil)
	must(t, err)
	p := start(t, node.URL(), publisher.Config{})

	for replyTo, want := range map[string]struct{ queue, exchange, key string }{
		exchange + "/key":              {queue, exchange, "key"},
		exchange + "/a/b":              {queue, exchange, "a/b"},
		exchange + "/":                 {queue, exchange, ""},
		"topic://" + exchange + "/key": {queue, exchange, "key"},
		"/" + queue:                    {queue, "", queue},
		slashed:                        {slashed, "", slashed},
		"/" + slashed:                  {slashed, "", slashed},
	} {
		for _, mode := range [][]string{nil, {millrace.MetadataDeliveryMode, "1"}} {
			request := msg("request", append(mode, millrace.MetadataReplyTo, replyTo, millrace.MetadataCorrelationID, replyTo)...)
			must(t, p.Reply(t.Context(), request, msg("reply")))
			if d := node.Take(t, want.queue, 1)[0]; d.CorrelationId != replyTo || d.Exchange != want.exchange || d.RoutingKey != want.key {
				t.Errorf("for %q, the reply to %q came by %q with key %q", replyTo, d.CorrelationId, d.Exchange, d.RoutingKey)
			}
		}
	}
	wantIDs(t, append(drain(t, node, queue), drain(t, node, slashed)...))
}

func TestABadReplyExchangeHurtsNoOtherReply(t *testing.T) {
	t.Parallel()
	const each = 20
	node, user := testbroker.Shared(t), testbroker.Name(t)
	exchange, bound := newExchange(t, node, "#")
	forbidden, _ := newExchange(t, node, "#")
	plain := newQueue(t, node, quorum())
	node.AddUser(t, user, user)
	node.SetPermissions(t, user, "/", testbroker.Permissions{Write: `^(amq\.default|missing|` + exchange + `)$`})
	p := start(t, node.URLFor(user, user, "/"), publisher.Config{})

	var replying sync.WaitGroup
	for i := range each {
		for replyTo, refused := range map[string]bool{
			plain: false, exchange + "/key": false, "missing/key": false, "a queue/that has gone": false, forbidden + "/key": true,
		} {
			replying.Go(func() {
				err := p.Reply(t.Context(), msg("request", millrace.MetadataReplyTo, replyTo), msg(strconv.Itoa(i)))
				if (err != nil) != refused {
					t.Errorf("to %q: %v", replyTo, err)
				}
			})
		}
	}
	replying.Wait()
	node.WaitDepth(t, plain, each)
	// One that is slow to be confirmed may be sent again.
	if got, dropped := node.Depth(t, bound), p.count(millrace.EventDropped); got < each || dropped != 3*each {
		t.Errorf("%d replies came through the exchange, and %d were reported as dropped", got, dropped)
	}
}

// directCaller returns a direct reply-to address, and the replies to it.
func directCaller(t *testing.T, node *testbroker.Node) (_ *amqp.Channel, address string, _ <-chan amqp.Delivery) {
	t.Helper()
	const direct = "amq.rabbitmq.reply-to"
	ch, requests := node.Channel(t), newQueue(t, node, nil)
	replies, err := ch.Consume(direct, "", true, false, false, false, nil)
	must(t, err)
	must(t, ch.Publish("", requests, false, false, amqp.Publishing{ReplyTo: direct}))
	return ch, node.Take(t, requests, 1)[0].ReplyTo, replies
}

func TestPublishingToADirectReplyAddressSaysWhetherTheCallerIsThere(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	_, there, replies := directCaller(t, node)
	leaving, gone, _ := directCaller(t, node)
	p := start(t, node.URL(), publisher.Config{})
	must(t, p.Publish(gone, msg("in time")))
	must(t, leaving.Close())
	testbroker.Eventually(t, "the caller to be gone", func() bool { return p.Publish(gone, msg("late")) != nil })

	var results []*publisher.Result
	for _, m := range numbered(20) {
		results = append(results, p.PublishAsync(there, m), p.PublishAsync(gone, m))
	}
	for i := range 20 {
		must(t, outcome(t, results[2*i]))
		wantIs(t, outcome(t, results[2*i+1]), publisher.ErrUnroutable)
		wantIDs(t, []string{testrig.Await(t, "a reply", replies).MessageId}, strconv.Itoa(i))
	}
	must(t, p.PublishTo(t.Context(), "", there, msg("exact")))
	must(t, p.Reply(t.Context(), msg("request", millrace.MetadataReplyTo, there), msg("reply")))
	must(t, p.Reply(t.Context(), msg("request", millrace.MetadataReplyTo, gone), msg("reply")))
	wantIDs(t, []string{testrig.Await(t, "a reply", replies).MessageId, testrig.Await(t, "a reply", replies).MessageId}, "exact", "reply")
}

func TestReplyAddressesAreFoundAmongShards(t *testing.T) {
	t.Parallel()
	node, other := testbroker.Shared(t), testbroker.Name(t)
	node.AddVhost(t, other)
	exchange, queue := newExchange(t, node, "#")
	_, direct, replies := directCaller(t, node)
	p, err := publisher.New(publisher.Config{Logger: testrig.Quiet(), Connection: millrace.Connection{Shards: []millrace.Shard{
		{Name: "here", URLs: []string{node.URL() + "\n"}}, {Name: "other", URLs: []string{node.URLFor("guest", "guest", other)}},
	}}})
	must(t, err)
	defer p.Close()
	testbroker.Eventually(t, "both shards", func() bool {
		states := p.ShardStates()
		return states["here"] == millrace.Connected && states["other"] == millrace.Connected
	})

	request := msg("request", millrace.MetadataReplyTo, exchange+"/key", millrace.MetadataShard, "here")
	must(t, promptly(t, func() error { return p.Reply(t.Context(), request, msg("reply")) }))
	node.Take(t, queue, 1)
	for _, m := range numbered(10) {
		must(t, p.Publish(direct, m))
		wantIDs(t, []string{testrig.Await(t, "a reply", replies).MessageId}, m.UUID)
	}
}
