package doctor_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/components/delay"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/doctor"
)

var cronArguments = amqp.Table{"x-queue-type": "quorum", "x-single-active-consumer": true, "x-delivery-limit": int64(1e9), "x-overflow": "reject-publish"}

// everything declares a layout of each kind, and puts the ladder to use.
func (w *world) everything() {
	once := topology.Retry{Attempts: 1}
	w.declare(topology.Queue{Name: "jobs", Priorities: true, Retry: once})
	w.declare(topology.Queue{Name: "ledger", Ordered: true, Bindings: []topology.Binding{{Exchange: "h", Kind: topology.Headers, Headers: map[string]any{"n": 1}}}})
	w.declare(topology.Queue{Name: "mail", Retry: topology.Retry{Layout: topology.RetryByReject}})
	w.declare(topology.Queue{Name: "old", Type: topology.Classic, TTL: time.Hour, MaxLength: 5, Retry: once, DeadLetter: topology.DeadLetter{TTL: time.Hour}})
	w.declare(topology.Queue{Name: "odd", Retry: once, DeadLetter: topology.DeadLetter{Queue: "parked", Exchange: "failures"}})
	w.queue("schedules", cronArguments)
	w.config.Queues = append(w.config.Queues, doctor.Queue{Layout: topology.Queue{Name: "schedules"}})

	pub, err := publisher.New(publisher.Config{Connection: w.config.Connection, Logger: testrig.Quiet()})
	must(w.t, err)
	w.t.Cleanup(func() { pub.Close() })
	for exchange, key := range map[string]string{"": "orders", "shop": "order.paid"} {
		msg := message.NewMessage("1", nil)
		delay.Message(msg, delay.For(300*time.Millisecond))
		must(w.t, pub.PublishTo(w.t.Context(), exchange, key, msg))
	}
}

func (w *world) byName(names ...string) {
	w.config.Queues = nil
	for _, name := range names {
		w.config.Queues = append(w.config.Queues, doctor.Queue{Layout: topology.Queue{Name: name}, Discover: true})
	}
}

func TestTheDoctor(t *testing.T) {
	t.Parallel()
	node := managed(t, testbroker.WithOAuth(), testbroker.WithConfig("consumer_timeout = 7200000"))
	for name, test := range map[string]func(*testing.T, *world){
		"finds nothing on a clean broker, and the same queues however it is asked": cleanBroker,
		"leaves harmless policies alone":                                           harmlessPolicies,
		"gives fixes that work together, and touch no other queue":                 fixesTogether,
		"gives each fix's policy a name of its own":                                distinctPolicyNames,
		"says when a fix has a placeholder":                                        placeholder,
		"never misses the exchange that a ladder leaves undeclared":                halfDeclaredLadder,
		"gives a fix that works for any name":                                      oddNames,
		"finds what is missing from a name alone":                                  missingByName,
		"reads the broker's consumer timeout from a consumer":                      brokersConsumerTimeout,
		"takes dead letters that come and go for no stall":                         busyQueue,
		"needs only a read-only account":                                           readOnly,
		"takes the account or token of the connection":                             credentials,
		"checks what AMQP can without the API":                                     withoutAPI,
		"examines each shard":                                                      shards,
		"reads a large vhost by pages":                                             pages,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newWorld(t, node))
		})
	}
}

func cleanBroker(t *testing.T, w *world) {
	w.everything()
	w.queue("unrelated", quorum)
	known := w.wantClean().Brokers[0]
	wantAmong(t, known.Notes, "1 of the 3 nodes")
	slices.Sort(known.Queues)
	for _, names := range [][]string{{"orders", "jobs", "ledger", "mail", "old", "odd", "schedules"}, nil} {
		w.byName(names...)
		if found := slices.Sorted(slices.Values(w.wantClean().Brokers[0].Queues)); !slices.Equal(found, known.Queues) {
			t.Errorf("by the names %q:\n%q\nby the layouts:\n%q", names, found, known.Queues)
		}
	}
}

func harmlessPolicies(_ *testing.T, w *world) {
	w.ladder(topology.Ladder{})
	for _, policy := range [][2]string{
		{".", `{"overflow":"reject-publish","dead-letter-strategy":"at-most-once","dead-letter-exchange":"x","delivery-limit":1000000}`},
		{"^orders", `{"dead-letter-exchange":"x","dead-letter-routing-key":"dead"}`},
		{"^orders$|retry", `{"message-ttl":60000}`},
		{"retry|delay.[0-9]", `{"delivery-limit":1}`},
		{"dlq", `{"overflow":"drop-head"}`},
		{"^shop$|delay", `{"alternate-exchange":"amq.fanout"}`},
		{".", `{"queue-mode":"lazy","expires":1000000}`}, // the first key keeps it off quorum queues
	} {
		w.policy(policy[0], policy[1])
		w.wantClean()
	}
}

func fixesTogether(t *testing.T, w *world) {
	w.foreign("theirs", quorum)
	w.ladder(topology.Ladder{})
	w.queue("schedules", cronArguments)
	w.queue("orders.audit", quorum)
	w.policy(`^(?!amq\.)`, `{"message-ttl":500,"overflow":"drop-head","max-in-memory-length":77}`)
	w.setPolicy("operator-policies", "^orders", `{"expires":3600000,"max-in-memory-bytes":88}`)
	w.byName()

	report := w.check()
	var found []string
	for _, h := range report.Hazards {
		found = append(found, fmt.Sprint(h.Queue, " ", h.Kind))
	}
	want := []string{"millrace.delay policy", "orders policy", "orders policy", "schedules policy", "theirs policy"}
	if w.is4() {
		want = slices.Insert(want, 4, "theirs delivery_limit")
	}
	if slices.Sort(found); !slices.Equal(found, want) {
		t.Fatal(show(report))
	}
	w.cureAll(report.Hazards)
	for queue, texts := range map[string][]string{
		"orders.dlq":   {`"max-in-memory-length":77`, `"max-in-memory-bytes":88`},
		"orders.audit": {`"message-ttl":500`, `"expires":3600000`},
	} {
		testbroker.Eventually(t, "the keys that "+queue+" is to keep", func() bool {
			got := string(w.api(http.MethodGet, "queues/VHOST/"+queue+"?columns=effective_policy_definition", ""))
			return strings.Contains(got, texts[0]) && strings.Contains(got, texts[1])
		})
	}
}

func oddNames(t *testing.T, w *world) {
	w.declare(topology.Queue{Name: "-a'b \"$(c)`\\ é|\x1b[2J", Retry: topology.Retry{Attempts: 1}})
	w.policy("^-a", `{"expires":3600000}`)
	h := w.wantOne(millrace.HazardPolicy)
	if strings.Contains(h.Text+h.Fix, "\x1b") {
		t.Errorf("a control character in %q", h)
	}
	w.cure(h)
}

func missingByName(_ *testing.T, w *world) {
	w.byName("orders.dlq")
	wantAmong(w.t, w.wantClean().Brokers[0].Notes, `name "orders"`)
	w.byName("orders")
	w.delete("orders.retry.1s") // which may be a delay that is no longer in use
	w.wantClean()
	must(w.t, w.channel().QueueUnbind("orders.dlq", "", "orders.dlq", nil))
	w.wantOne(millrace.HazardBinding, "dead letters have nowhere to go")
	w.delete("orders.dlq")
	w.wantOne(millrace.HazardMissing, `queue "orders.dlq"`)
	w.byName("ordres")
	w.wantOne(millrace.HazardMissing, `"ordres" is missing`)
}

func brokersConsumerTimeout(t *testing.T, w *world) {
	if !w.is4() {
		t.Skip("RabbitMQ 3.10 does not show it")
	}
	_, err := w.channel().Consume("orders", "", false, false, false, false, nil)
	must(t, err)
	w.config.Queues[0].HandlerTimeout = time.Hour
	w.cureAll(nil) // the default would be too short
	w.config.Queues[0].HandlerTimeout = 3 * time.Hour
	w.wantOne(millrace.HazardConsumerTimeout, "is 2h0m0s")
}

func busyQueue(_ *testing.T, w *world) {
	var looks atomic.Int64
	w.rewrite(func(_ string, answer []byte) []byte {
		if !bytes.Contains(answer, []byte(`"messages_dlx":0`)) {
			return answer
		}
		count := []int{40, 50, 7}[min(looks.Add(1), 3)-1]
		return bytes.ReplaceAll(answer, []byte(`"messages_dlx":0`), fmt.Appendf(nil, `"messages_dlx":%d`, count))
	})
	testbroker.Eventually(w.t, "statistics", func() bool {
		return bytes.Count(w.api(http.MethodGet, "queues/VHOST?columns=messages_dlx", ""), []byte("dlx")) == 6
	})
	w.wantClean()
}

func readOnly(t *testing.T, w *world) {
	w.policy("dlq", `{"message-ttl":1000}`)
	for _, tag := range []string{"monitoring", "management"} {
		w.node.AddUser(t, tag, "p@ss/word")
		w.node.SetTag(t, tag, tag)
		w.node.SetPermissions(t, tag, w.vhost, testbroker.Permissions{})
		w.config.Connection.URLs, w.config.URL = []string{w.node.URLFor(tag, "p@ss/word", w.vhost)}, w.node.ManagementURL(tag, "p@ss/word")
		w.wantOne(millrace.HazardPolicy)
		if unchecked := strings.Join(w.check().Brokers[0].Unchecked, "\n"); strings.Contains(unchecked, "tag monitoring") != (tag == "management") {
			t.Errorf("with the tag %s: %s", tag, unchecked)
		}
	}
}

func credentials(t *testing.T, w *world) {
	_, w.config.URL, _ = strings.Cut(w.config.URL, "@")
	w.config.URL = " " + w.config.URL + "/#/queues/%2F/orders\n"
	w.wantClean()

	token := testbroker.Token(time.Hour, map[string]any{"scope": "rabbitmq.tag:monitoring rabbitmq.read:*/*"})
	w.config.Connection.URLs = []string{w.node.URLFor("nobody", "wrong", w.vhost)}
	w.config.Connection.Credentials = func(context.Context) (string, string, error) { return "", token + "\n", nil }
	if report := w.wantClean(); strings.Contains(show(report), token) {
		t.Error("the report has the token")
	}
}

func withoutAPI(t *testing.T, w *world) {
	gone := httptest.NewServer(http.NotFoundHandler())
	defer gone.Close()
	w.delete("orders.retry.10s")
	for url, trouble := range map[string]string{w.node.ManagementURL("guest", "hunter2"): "401", gone.URL: "404", "http://" + w.node.Addr(): ""} {
		w.config.URL = url
		w.wantOne(millrace.HazardMissing, `"orders.retry.10s"`)
		report := w.check()
		if b := report.Brokers[0]; b.Trouble == "" || !strings.Contains(b.Trouble, trouble) || b.Version != w.node.Version() || strings.Contains(show(report), "hunter2") {
			t.Error(show(report))
		}
		wantAmong(t, report.Brokers[0].Unchecked, "Policies")
	}

	w.config.Connection.URLs = []string{w.node.URLFor("guest", "hunter2", w.vhost)}
	if _, err := doctor.Check(t.Context(), w.config); !errors.Is(err, millrace.ErrAccessRefused) || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("with neither protocol: %v", err)
	}
}

func shards(t *testing.T, east *world) {
	west := newWorld(t, east.node)
	west.policy("dlq", `{"expires":3600000}`)
	east.config = doctor.Config{
		Connection: millrace.Connection{Shards: []millrace.Shard{{Name: "east", URLs: east.config.Connection.URLs}, {Name: "west", URLs: west.config.Connection.URLs}}},
		ShardURLs:  map[string]string{"east": east.config.URL, "west": west.config.URL},
	}
	if h := east.wantOne(millrace.HazardPolicy); h.Shard != "west" || h.Queue != "orders" {
		t.Errorf("got %+v", h)
	}
	east.config.Ignore = func(h millrace.Hazard) bool { return h.Shard == "west" }
	east.wantClean()
}

func pages(_ *testing.T, w *world) {
	ch := w.channel()
	for i := range 510 { // they sort before "orders.dlq"
		must(w.t, ch.ExchangeDeclare(fmt.Sprint("a", i), "fanout", false, false, false, i < 509, nil))
	}
	w.wantClean()
}

func TestWithStatisticsOffPoliciesAndStallsAreStillFound(t *testing.T) {
	t.Parallel()
	w := newWorld(t, managed(t, testbroker.WithConfig("management_agent.disable_metrics_collector = true")))
	wantAmong(t, w.wantClean().Brokers[0].Unchecked, "statistics are off")
	w.setPolicy("operator-policies", "dlq", `{"message-ttl":1000}`)
	w.wantOne(millrace.HazardPolicy)
	w.api(http.MethodDelete, "operator-policies/VHOST/theirs", "")
	w.stallBehindAFullQueue()
	h := w.wantOne(millrace.HazardStalled, `"small" is full`)
	_, err := w.channel().QueuePurge("small", false)
	must(t, err)
	w.cure(h)
	testbroker.Eventually(t, "the retry", func() bool {
		_, arrived, err := w.channel().Get("small", true)
		return arrived && err == nil
	})
}

func TestTheAPIIsLookedForOnEachHostOfTheConnection(t *testing.T) {
	for scheme, want := range map[string][]string{"amqp": {"a:15672", "[::1]:15672"}, "amqps": {"a:15671", "[::1]:15671"}} {
		var mu sync.Mutex
		var dialled []string
		_, err := doctor.Check(t.Context(), doctor.Config{Connection: millrace.Connection{
			URLs: []string{scheme + "://u:hunter2@a:1/v", scheme + "://u:hunter2@[::1]:1/v"}, ConnectTimeout: 10 * time.Millisecond,
			Client: &millrace.Client{Dial: func(_, address string) (net.Conn, error) {
				mu.Lock()
				defer mu.Unlock()
				if !strings.HasSuffix(address, ":1") {
					dialled = append(dialled, address)
				}
				return nil, errors.New("no network")
			}},
		}})
		mu.Lock()
		if err == nil || strings.Contains(err.Error(), "hunter2") || !slices.Equal(dialled, want) {
			t.Errorf("dialled %q, and got %v", dialled, err)
		}
		mu.Unlock()
	}
}

func TestAWrongConfigNamesItsFieldAndShowsNoPassword(t *testing.T) {
	one := millrace.Connection{URLs: []string{"amqp://u:hunter2@host"}}
	sharded := millrace.Connection{Shards: []millrace.Shard{{Name: "a", URLs: one.URLs}}}
	for field, config := range map[string]doctor.Config{
		"Connection.URLs":  {},
		"Config.URL":       {Connection: one, URL: "http://u:hunter2/x@host"},
		"use ShardURLs":    {Connection: sharded, URL: "http://u:hunter2@host"},
		"Config.ShardURLs": {Connection: sharded, ShardURLs: map[string]string{"b": "http://u:hunter2@host"}},
		"Name":             {Connection: one, Queues: []doctor.Queue{{}}},
		"Config.Timeout":   {Connection: one, Timeout: 30},
		"Config.Interval":  {Connection: one, Interval: -time.Second},
	} {
		err := config.Validate()
		if err == nil || !strings.Contains(err.Error(), field) || strings.Contains(fmt.Sprintf("%v %+v %#v", err, config, &config), "hunter2") {
			t.Errorf("%s: %v", field, err)
		}
	}
}
