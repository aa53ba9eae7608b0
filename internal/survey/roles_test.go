package survey

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/millrace-go/millrace/internal/management"
	"github.com/millrace-go/millrace/topology"
)

// sketch is a vhost as the API would list it.
type sketch struct {
	listing
	counts map[string]Count
}

// queue takes "dlx=", "key=", "ttl=", "type=" and "consumers=", and "from=KIND:EXCHANGE:KEY" for a binding.
func (s *sketch) queue(line string) {
	words := strings.Fields(line)
	q, count := management.Queue{Name: words[0], Type: "classic", Arguments: management.Table{}}, Count{Exists: true}
	for _, word := range words[1:] {
		switch name, value, _ := strings.Cut(word, "="); name {
		case "dlx":
			q.Arguments["x-dead-letter-exchange"] = value
		case "key":
			q.Arguments["x-dead-letter-routing-key"] = value
		case "ttl":
			q.Arguments["x-message-ttl"], _ = strconv.ParseFloat(value, 64)
		case "type":
			q.Type = value
		case "consumers":
			count.Consumers, _ = strconv.Atoi(value)
		case "from":
			parts := strings.Split(value, ":")
			s.exchanges = append(s.exchanges, management.Exchange{Name: parts[1], Type: parts[0]})
			s.bindings = append(s.bindings, management.Binding{Source: parts[1], Destination: q.Name, DestinationType: "queue", Key: parts[2]})
		}
	}
	s.queues, s.counts[q.Name] = append(s.queues, q), count
}

func (s *sketch) plan(plan topology.Plan, _ error) {
	for _, q := range plan.Queues {
		listed := management.Queue{Name: q.Name, Type: "quorum"}
		text, _ := json.Marshal(q.Arguments)
		_ = json.Unmarshal(text, &listed.Arguments)
		s.queues, s.counts[q.Name] = append(s.queues, listed), Count{Exists: true}
	}
	for _, e := range plan.Exchanges {
		s.exchanges = append(s.exchanges, management.Exchange{Name: e.Name, Type: string(e.Kind), Arguments: management.Table{"alternate-exchange": e.Alternate}})
	}
	for _, b := range plan.Bindings {
		listed := management.Binding{Source: b.Exchange, Destination: b.Queue, DestinationType: "queue", Key: b.Key}
		if b.Queue == "" {
			listed.Destination, listed.DestinationType = b.ToExchange, "exchange"
		}
		s.bindings = append(s.bindings, listed)
	}
}

func (s *sketch) policyForAll(definition management.Table) {
	s.policies = []management.Policy{{Name: "all", Definition: definition}}
	for i := range s.queues {
		s.queues[i].Policy = "all"
	}
}

// found reads as "DLQ<WORK,WORK" for each dead-letter queue, and "~NAME" for each foreign wait queue.
func (s *sketch) found() string {
	var found []string
	r := newRoles(newVhost([]listing{s.listing}), s.counts)
	for _, name := range r.names {
		q := r.queues[name]
		if isDead, _ := r.isDead(q); isDead {
			found = append(found, name+"<"+strings.Join(r.usersOf(q), ","))
		} else if r.waits[q] && !q.isOurs() {
			found = append(found, "~"+name)
		}
	}
	return strings.Join(found, " ")
}

func sketchOf(queues string) *sketch {
	s := &sketch{counts: map[string]Count{}}
	for line := range strings.SplitSeq(queues, ";") {
		s.queue(line)
	}
	return s
}

func TestDeadLetterQueuesAreToldFromWorkAndWaitQueues(t *testing.T) {
	for name, c := range map[string]struct{ queues, want string }{
		"any name behind an exchange":      {"jobs dlx=x; graveyard from=fanout:x:", "graveyard<jobs"},
		"by the default exchange":          {"jobs dlx= key=attic; attic", "attic<jobs"},
		"by the message's own key":         {"a dlx=x from=direct:in:ka; b dlx=x from=direct:in:kb; da from=direct:x:ka; db from=direct:x:kb", "da<a db<b"},
		"by a wildcard":                    {"a dlx=x from=topic:in:order.*; d from=topic:x:order.paid", "d<a"},
		"a work queue with a TTL":          {"jobs ttl=1000 dlx=dlx; attic from=fanout:dlx:", "attic<jobs"},
		"a work queue named for its job":   {"scheduler dlx=x; scheduler.dead from=fanout:x:", "scheduler.dead<scheduler"},
		"a reader on a dead-letter queue":  {"jobs dlx=x; dead-letters from=fanout:x: consumers=1", "dead-letters<jobs"},
		"a reject that replays":            {"jobs dlx= key=jobs.errors; jobs.errors dlx= key=jobs", "jobs.errors<jobs"},
		"a retry loop":                     {"jobs dlx=r from=direct:in:k; again ttl=5000 dlx=in from=fanout:r:", "~again"},
		"a retry loop with expirations":    {"jobs dlx= key=jobs.retry; jobs.retry dlx= key=jobs", "~jobs.retry"},
		"a loop whose work has a TTL":      {"jobs ttl=9000 dlx= key=jobs.wait; jobs.wait ttl=5000 dlx= key=jobs", "~jobs.wait"},
		"a delay before an idle queue":     {"soon ttl=5000 dlx= key=mail; mail", "~soon"},
		"a delay with expirations":         {"mail.delayed dlx= key=mail; mail", "~mail.delayed"},
		"a delay with no name or TTL":      {"pen dlx=shop key=k; mail from=direct:shop:k consumers=1", ""},
		"an overflow that is worked":       {"fast dlx= key=slow; slow consumers=2", ""},
		"a fallback with a subscription":   {"fast dlx= key=slow; slow from=topic:shop:order.#", ""},
		"a fallback with its own":          {"fast dlx= key=slow; slow; slow.dlq", "slow.dlq<slow"},
		"Spring Cloud Stream":              {"in.g dlx=DLX key=in.g; in.g.dlq from=direct:DLX:in.g", "in.g.dlq<in.g"},
		"Spring's dlq-ttl, which retries":  {"in.g dlx=DLX key=in.g; in.g.dlq ttl=5000 dlx= key=in.g from=direct:DLX:in.g; in.g.parkingLot", "~in.g.dlq in.g.parkingLot<in.g"},
		"Spring's recoverer":               {"pay; error.pay from=topic:app:error.pay", "error.pay<pay"},
		"MassTransit":                      {"pay; pay_error from=fanout:pay_error:; pay_skipped from=fanout:pay_skipped:", "pay_error<pay pay_skipped<pay"},
		"an event that ends in _error":     {"payment_error from=fanout:payment_error:; pay; pay_error consumers=1; log; log_error from=direct:logs:error", ""},
		"NServiceBus":                      {"Sales; error from=fanout:error:", "error<"},
		"ServiceControl":                   {"Sales from=topic:nsb.v2.delay-delivery:#.Sales; error consumers=1", "error<"},
		"a log level":                      {"error from=direct:logs:error", ""},
		"a worked queue named failed":      {"failed consumers=1; payment.failed from=fanout:payment.failed:", ""},
		"Symfony":                          {"messages from=fanout:messages:; failed from=fanout:failed:; delay_messages__1000_retry ttl=1000 dlx= key=messages", "~delay_messages__1000_retry failed<"},
		"Watermill":                        {"poison_queue; poison_audit from=fanout:poison:; orders; orders_poison", "orders_poison<orders poison_audit< poison_queue<"},
		"words that only look like it":     {"poison-control; deadline; player.dead from=topic:game:player.dead.*; undead", ""},
		"a stream, which cannot be worked": {"jobs dlx=x; jobs.dlq type=stream from=fanout:x:", ""},
	} {
		if got := sketchOf(c.queues).found(); got != c.want {
			t.Errorf("%s: found %q, want %q", name, got, c.want)
		}
	}
}

func TestAPolicyForAllQueuesMakesNoDeadLetterQueueAWorkQueue(t *testing.T) {
	s := sketchOf("a; b; attic from=fanout:x:; pay; pay_error")
	s.plan(topology.Queue{Name: "orders"}.Plan())
	s.plan(topology.Ladder{}.Plan(time.Second))
	s.policyForAll(management.Table{"dead-letter-exchange": "x"})
	if got, want := s.found(), "attic<a,b,pay millrace.delay.orphans< orders.dlq<orders pay_error<pay"; got != want {
		t.Errorf("found %q, want %q", got, want)
	}
}

func TestEachOfMillracesLayoutsIsFound(t *testing.T) {
	s := sketchOf("adopted consumers=1")
	shared := topology.DeadLetter{Queue: "attic", Exchange: "parking"}
	for _, q := range []topology.Queue{
		{Name: "levels", Priorities: true, TTL: time.Hour},
		{Name: "ordered", Ordered: true},
		{Name: "classic", Type: topology.Classic, TTL: time.Hour},
		{Name: "rejects", Retry: topology.Retry{Layout: topology.RetryByReject}},
		{Name: "hidden", Retry: topology.Retry{Layout: topology.RetryByReject}, DeadLetter: topology.DeadLetter{Queue: "cellar"}},
		{Name: "a", DeadLetter: shared},
		{Name: "adopted", Declare: topology.SideQueuesOnly, DeadLetter: shared},
		{Name: "late.orders"},
	} {
		s.plan(q.Plan())
	}
	s.plan(topology.Ladder{Name: "late"}.Plan(time.Minute))
	want := "attic<a,adopted cellar< classic.dlq<classic late.orders.dlq<late.orders late.orphans< levels.dlq<levels ordered.dlq<ordered rejects.dlq<rejects"
	if got := s.found(); got != want {
		t.Errorf("found %q, want %q", got, want)
	}
}

func TestDurationsAreRoundedUp(t *testing.T) {
	var got []string
	for _, d := range []time.Duration{50 * time.Millisecond, 1500 * time.Millisecond, time.Minute, 102350 * time.Millisecond, time.Hour - 1, 117 * time.Hour} {
		got = append(got, FormatDuration(d))
	}
	if want := []string{"50ms", "1.5s", "1m", "1m 43s", "60m", "4d 21h"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func BenchmarkRolesOfTenThousandQueues(b *testing.B) {
	s := sketchOf("attic from=topic:dlx:#")
	for i := range 5000 {
		s.queue(fmt.Sprintf("q%d dlx=dlx from=topic:in:k%d", i, i))
		s.queue(fmt.Sprintf("d%d from=topic:dlx:k%d", i, i))
	}
	for b.Loop() {
		s.found()
	}
}
