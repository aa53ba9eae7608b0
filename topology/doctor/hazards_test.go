package doctor_test

import (
	"fmt"
	"maps"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/doctor"
)

var quorum = amqp.Table{"x-queue-type": "quorum"}

// plantings has a test for each row of the table in docs/production.md, by its first cell.
// Each starts from a clean vhost with the queue "orders".
var plantings = map[string]func(w *world, kind millrace.HazardKind){
	"overflow: drop-head": func(w *world, kind millrace.HazardKind) {
		w.policy("^orders", `{"overflow":"drop-head"}`)
		w.cure(w.wantOne(kind, "turns off at-least-once"))
	},
	"message-ttl": func(w *world, kind millrace.HazardKind) {
		w.policy("^orders", `{"message-ttl":30000}`)
		w.cure(w.wantOne(kind, `deletes dead letters at that age ("orders.dlq")`, `attempts ("orders.retry.1m")`))
	},
	"expires": func(w *world, kind millrace.HazardKind) {
		w.setPolicy("operator-policies", "retry", `{"expires":3600000}`)
		w.cure(w.wantOne(kind, "operator policy", "deletes queues"))
	},
	"delivery-limit": func(w *world, kind millrace.HazardKind) {
		w.policy(".", `{"delivery-limit":5}`)
		w.cure(w.wantOne(kind, "parks messages", "deletes dead letters"))
	},
	"max-length": func(w *world, kind millrace.HazardKind) {
		w.declare(topology.Queue{Name: "plain", Type: topology.Plain, Retry: topology.Retry{Attempts: 1}})
		w.policy("^plain$", `{"max-length":100}`)
		w.cure(w.wantOne(kind, "drops the oldest", `{"max-length":100,"overflow":"reject-publish"}`))
	},
	"max-length-bytes": func(w *world, kind millrace.HazardKind) {
		w.policy("^orders", `{"max-length-bytes":1000000}`)
		w.wantOne(kind, "makes retries minutes late", "refuses failed messages")
	},
	"dead-letter-routing-key": func(w *world, kind millrace.HazardKind) {
		w.ladder(topology.Ladder{})
		w.policy(".", `{"dead-letter-exchange":"theirs","dead-letter-routing-key":"dead"}`)
		w.cure(w.wantOne(kind, "misroutes", "one exit queue for each exchange and key", `'^millrace\.delay\.' '{"dead-letter-exchange":"theirs"}'`))
	},
	"dead-letter-exchange": func(w *world, kind millrace.HazardKind) {
		w.ladder(topology.Ladder{Existing: true})
		w.policy(".", `{"dead-letter-exchange":"theirs"}`)
		w.wantOne(kind, `"millrace.delay.discard" and "millrace.delay.sent"`)
		w.ladder(topology.Ladder{})
		wantAmong(w.t, w.wantClean().Brokers[0].Notes, "earlier release")
	},
	"dead-letter-strategy": func(w *world, kind millrace.HazardKind) {
		w.foreign("theirs", quorum)
		w.policy("^theirs$", `{"dead-letter-exchange":"theirs.dlq","dead-letter-strategy":"at-least-once","delivery-limit":1000000}`)
		w.cure(w.wantOne(kind, "no effect without overflow"))
	},
	"alternate-exchange": func(w *world, kind millrace.HazardKind) {
		w.policy(".", `{"alternate-exchange":"amq.fanout"}`)
		w.cure(w.wantOne(kind, `exchange "orders.dlq"`))
	},
	"federation-upstream, federation-upstream-set": func(w *world, kind millrace.HazardKind) {
		w.ladder(topology.Ladder{})
		w.policy(".", `{"federation-upstream-set":"all"}`)
		if report := w.check(); len(report.Hazards) != 4 || report.Hazards[0].Kind != kind { // queues and exchanges, of the layout and the ladder
			w.t.Fatal(show(report))
		}
	},
	"A short consumer timeout": func(w *world, kind millrace.HazardKind) {
		w.config.Queues[0].HandlerTimeout = time.Hour
		if h := w.wantOne(kind, "at least 1h15m0s"); w.is4() {
			w.cure(h)
			w.api(http.MethodDelete, "policies/VHOST/millrace-orders", "")
			w.policy("^orders", `{"consumer-timeout":10000}`)
			w.config.Queues[0].HandlerTimeout = 0
			w.wantOne(kind, "is 10s")
		}
	},
	"The default delivery limit": func(w *world, kind millrace.HazardKind) {
		w.foreign("theirs", quorum)
		w.policy("^theirs$", `{"max-length":100,"overflow":"reject-publish"}`)
		if !w.is4() {
			w.wantClean()
			return
		}
		w.cure(w.wantOne(kind, "limit of 20", `--priority 8 millrace-theirs '^theirs$' '{"delivery-limit":1000000000,"max-length":100,"overflow":"reject-publish"}'`))
	},
	"A low x-delivery-limit": func(w *world, kind millrace.HazardKind) {
		w.foreign("theirs", amqp.Table{"x-queue-type": "quorum", "x-delivery-limit": 3})
		w.wantOne(kind, "x-delivery-limit 3")
		w.delete("theirs")
		if w.queue("theirs", amqp.Table{"x-queue-type": "quorum", "x-delivery-limit": -1}); w.is4() {
			w.wantClean()
		} else {
			w.wantOne(kind, "negative")
		}
	},
	"A stream as the work queue": func(w *world, kind millrace.HazardKind) {
		w.queue("log", amqp.Table{"x-queue-type": "stream"})
		w.config.Queues = []doctor.Queue{{Layout: topology.Queue{Name: "log"}, Discover: true}}
		w.wantOne(kind, "is a stream")
	},
	"A classic side queue": func(w *world, kind millrace.HazardKind) {
		w.queue("orders.retry.5s", amqp.Table{"x-message-ttl": 5000, "x-dead-letter-exchange": "", "x-dead-letter-routing-key": "orders"})
		w.cure(w.wantOne(kind, `classic side queue ("orders.retry.5s")`))
	},
	"A retry queue with the wrong arguments": func(w *world, kind millrace.HazardKind) {
		w.delete("orders.retry.1s")
		w.queue("orders.retry.1s", quorum)
		w.wantOne(kind, "never come back")
	},
	"A work queue that is not durable": func(w *world, kind millrace.HazardKind) {
		_, err := w.channel().QueueDeclare("brief", false, false, false, false, nil)
		must(w.t, err)
		w.config.Queues = []doctor.Queue{{Layout: topology.Queue{Name: "brief"}, Discover: true}}
		w.wantOne(kind, "not durable")
	},
	"A missing queue": func(w *world, kind millrace.HazardKind) {
		w.delete("orders.dlq")
		w.delete("orders.retry.10s")
		w.cure(w.wantOne(kind, `queue "orders.dlq" and "orders.retry.10s"`))
		must(w.t, orders.DeclareOn(w.conn.Channel)) // with no conflict
	},
	"A missing exchange": func(w *world, kind millrace.HazardKind) {
		w.ladder(topology.Ladder{})
		must(w.t, w.channel().ExchangeDelete("millrace.delay.2", false, false))
		w.cure(w.wantOne(kind, `exchange "millrace.delay.2"`))
		w.ladder(topology.Ladder{})
	},
	"A missing binding": func(w *world, kind millrace.HazardKind) {
		must(w.t, w.channel().QueueUnbind("orders", "order.*", "shop", nil))
		w.cure(w.wantOne(kind, `from exchange "shop" to "orders" with key "order.*"`))
	},
	// The slow tests plant the next three on a real cluster.
	"Too few replicas": func(w *world, kind millrace.HazardKind) {
		w.answer("/nodes", fmt.Sprintf(`[{"name":%q},{"name":"b@host"}]`, w.node.Name()))
		w.wantOne(kind, "allows 2 replicas", "rabbitmq-queues grow b@host all")
	},
	"A classic work queue in a cluster": func(w *world, kind millrace.HazardKind) {
		w.queue("theirs", nil)
		w.config.Queues = []doctor.Queue{{Layout: topology.Queue{Name: "theirs"}, Discover: true}}
		w.answer("/nodes", `[{"name":"a@host"},{"name":"b@host"}]`)
		w.wantOne(kind, "on one of 2 nodes")
	},
	"Replicas that are down": func(w *world, kind millrace.HazardKind) {
		w.replace(`"members":[`, `"members":["b@host",`)
		w.wantOne(kind, `node "b@host" is down`)
	},
	"Stalled dead-lettering": func(w *world, kind millrace.HazardKind) {
		w.delete("orders")
		w.publish("orders.retry.1s", nil)
		w.awaitPending("orders.retry.1s")
		must(w.t, orders.DeclareOn(w.conn.Channel))
		w.cure(w.wantOne(kind, `"orders.retry.1s"`, "dead_letter_worker_publisher_confirm_timeout")) // well within the broker's own 3 minutes
	},
	"A memory or disk alarm": func(w *world, kind millrace.HazardKind) {
		for resource, alarm := range map[string]func(testing.TB, bool){"memory": w.node.MemoryAlarm, "disk": w.node.DiskAlarm} {
			func() {
				alarm(w.t, true)
				defer alarm(w.t, false)
				w.wantOne(kind, resource)
			}()
		}
	},
	"A network partition": func(w *world, kind millrace.HazardKind) {
		w.answer("/nodes", fmt.Sprintf(`[{"name":%q,"partitions":["b@host"]}]`, w.node.Name()))
		w.wantOne(kind, `cut off from "b@host"`)
	},
	"A vhost near its limit": func(w *world, kind millrace.HazardKind) {
		w.api(http.MethodPut, "vhost-limits/VHOST/max-connections", `{"value":50}`)
		w.api(http.MethodPut, "vhost-limits/VHOST/max-queues", `{"value":7}`)
		w.cure(w.wantOne(kind, "max-queues: 7, with 6 in use", `{"max-connections":50,"max-queues":107}`))
	},
	"A user near its limit": func(w *world, kind millrace.HazardKind) {
		w.node.AddUser(w.t, "limited", "secret")
		w.node.SetPermissions(w.t, "limited", w.vhost, testbroker.AllowAll())
		w.api(http.MethodPut, "user-limits/limited/max-connections", `{"value":1}`)
		w.config.Connection.URLs = []string{w.node.URLFor("limited", "secret", w.vhost)}
		w.config.Connection.ConnectTimeout = 2 * time.Second
		only, err := amqp.Dial(w.config.Connection.URLs[0])
		must(w.t, err)
		defer only.Close()
		w.cure(w.wantOne(kind, `user "limited" has max-connections: 1`))
	},
	"A low channel_max": func(w *world, kind millrace.HazardKind) {
		w.config.Connection.Client = &millrace.Client{ChannelMax: 4}
		wantAmong(w.t, w.wantClean().Brokers[0].Notes, "4 channels")
		w.declare(topology.Queue{Name: "jobs", Priorities: true, Retry: topology.Retry{Attempts: 1}})
		w.wantOne(kind, "may have 4 channels")
	},
	"Messages over 16 MiB": func(w *world, kind millrace.HazardKind) {
		w.publish("orders", make([]byte, 17<<20))
		w.wantOne(kind, "17 MiB", "max_message_size")
	},
	"RabbitMQ before 3.10": func(w *world, kind millrace.HazardKind) {
		w.answer("/overview", `{"rabbitmq_version":"3.9.29"}`)
		w.wantOne(kind, "3.9.29")
	},
	"The feature flag stream_queue is off": func(w *world, kind millrace.HazardKind) {
		w.rewrite(func(path string, answer []byte) []byte {
			switch path {
			case "/api/overview":
				return []byte(`{"rabbitmq_version":"3.10.8"}`)
			case "/api/feature-flags":
				return []byte(`[{"name":"stream_queue","state":"disabled"}]`)
			}
			return answer
		})
		w.wantOne(kind, "enable_feature_flag stream_queue")
	},
}

func documentedHazards(t *testing.T) map[string]millrace.HazardKind {
	page, err := os.ReadFile("../../docs/production.md")
	must(t, err)
	_, section, _ := strings.Cut(string(page), "\n## Hazards\n")
	section, _, _ = strings.Cut(section, "\n## ")
	kinds := map[string]millrace.HazardKind{}
	for _, row := range regexp.MustCompile(`(?m)^\| (.+?) \| (.+?) \|`).FindAllStringSubmatch(strings.ReplaceAll(section, "`", ""), -1)[1:] {
		kinds[row[1]] = millrace.HazardKind(row[2])
	}
	return kinds
}

func TestEveryDocumentedHazardIsPlanted(t *testing.T) {
	if rows, planted := slices.Sorted(maps.Keys(documentedHazards(t))), slices.Sorted(maps.Keys(plantings)); !slices.Equal(rows, planted) {
		t.Fatalf("the page has\n%q\nand the test\n%q", rows, planted)
	}
}

func TestEachDocumentedHazardIsFoundByItself(t *testing.T) {
	t.Parallel()
	node := managed(t, testbroker.WithPlugins("rabbitmq_federation"), testbroker.WithConfig("max_message_size = 33554432"))
	for row, kind := range documentedHazards(t) {
		t.Run(row, func(t *testing.T) {
			if row != "A memory or disk alarm" { // which all the others would see
				t.Parallel()
			}
			w := newWorld(t, node)
			w.wantClean()
			plantings[row](w, kind)
		})
	}
}
