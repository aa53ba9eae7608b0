package deadletter

import (
	"fmt"
	"maps"
	"reflect"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

var failedAt = time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)

func deathAt(queue, reason, exchange string, after time.Duration) amqp.Table {
	return amqp.Table{"queue": queue, "reason": reason, "exchange": exchange, "routing-keys": []any{"paid"}, "count": int64(1), "time": failedAt.Add(after)}
}

func withDeaths(headers amqp.Table, deaths ...any) amqp.Table {
	all := amqp.Table{"x-death": deaths}
	maps.Copy(all, headers)
	return all
}

func TestTheLatestAccountIsTheCause(t *testing.T) {
	ours := amqp.Table{"x-failure-reason": "permanent", "x-failure-error": "ours", "x-work-queue": "orders", "x-last-failure": "2030-01-02 03:04:05.5Z"}
	spring := amqp.Table{"x-exception-message": []byte("spring"), "x-original-exchange": "shop", "x-original-routingKey": "paid"}
	bus := amqp.Table{"NServiceBus.FailedQ": "sales", "NServiceBus.ExceptionInfo.Message": "bus", "NServiceBus.TimeOfFailure": "2030-01-02 03:04:06:000000 Z"}
	poisoned := amqp.Table{"reason_poisoned": "poison"}
	both := maps.Clone(ours)
	maps.Copy(both, bus)
	waited, rejected := deathAt("orders.wait", "expired", "", -time.Second), deathAt("billing", "rejected", "shop", -time.Hour)

	for name, c := range map[string]struct {
		headers  amqp.Table
		exchange string
		want     string
	}{
		"a wait before Spring":         {withDeaths(spring, waited), "errors", "spring failed orders?"},
		"a wait before Watermill":      {withDeaths(poisoned, waited), "poison", "watermill poisoned orders?"},
		"a wait, by a clock ahead":     {withDeaths(bus, deathAt("nsb.v2.delay-level-00", "expired", "", time.Hour)), "error", "nservicebus failed sales"},
		"retries before Spring":        {withDeaths(spring, waited, rejected), "errors", "spring failed billing"},
		"an old rejection":             {withDeaths(ours, rejected), "orders.dlq", "millrace permanent orders"},
		"a dead-letter queue's TTL":    {withDeaths(ours, deathAt("orders.dlq", "expired", "", time.Hour)), "lot", "millrace permanent orders"},
		"rejected in the same second":  {withDeaths(ours, deathAt("orders", "rejected", "", 0)), "orders.dlq", "broker rejected orders"},
		"rejected after NServiceBus":   {withDeaths(bus, deathAt("billing", "rejected", "", time.Hour)), "", "broker rejected billing"},
		"expired elsewhere, later":     {withDeaths(bus, deathAt("billing", "expired", "", time.Hour)), "dlx", "broker expired billing"},
		"moved back and then rejected": {withDeaths(spring, deathAt("billing", "rejected", "", 0)), "", "broker rejected billing"},
		"rejected after Watermill":     {withDeaths(poisoned, rejected), "dlx", "broker rejected billing"},
		"two causes":                   {both, "", "nservicebus failed sales"},
		"parked after retries":         {withDeaths(nil, waited, rejected), "", "broker rejected billing"},
		"only a wait":                  {withDeaths(nil, waited), "", "broker expired orders?"},
		"another queue's TTL":          {withDeaths(nil, deathAt("retry-payments", "expired", "", 0)), "dlx", "broker expired retry-payments"},
	} {
		l := readLetter(amqp.Delivery{Headers: c.headers, Exchange: c.exchange}, "orders")
		if got := fmt.Sprint(l.Source, " ", l.Reason, " ", l.Queue, map[bool]string{true: "?"}[l.QueueAssumed]); got != c.want {
			t.Errorf("%s: %s", name, got)
		}
	}
}

func TestARefDependsOnEveryPartOfALetterAndNothingElse(t *testing.T) {
	refs := map[string]string{}
	add := func(name string, d amqp.Delivery) {
		ref := readLetter(d, "orders").Ref
		if other, taken := refs[ref]; taken {
			t.Errorf("%s has the ref of %s", name, other)
		}
		refs[ref] = name
		d.DeliveryTag, d.Redelivered, d.Headers = 9, true, maps.Collect(maps.All(d.Headers))
		if d.Headers["x-delivery-count"] = int64(3); readLetter(restore(d).Delivery, "").Ref != ref {
			t.Errorf("the ref of %s changed", name)
		}
	}
	for _, name := range strings.Fields("MessageId CorrelationId ContentType ContentEncoding ReplyTo Type AppId UserId Expiration") {
		var d amqp.Delivery
		reflect.ValueOf(&d).Elem().FieldByName(name).SetString("1")
		add(name, d)
	}
	spring := amqp.Table{"x-exception-message": "no", "x-original-exchange": "shop"}
	for i, d := range []amqp.Delivery{
		{},
		{Priority: 1},
		{DeliveryMode: 1},
		{Timestamp: failedAt},
		{Body: []byte("1")},
		{Headers: spring, Exchange: "DLX", RoutingKey: "shop.billing"},
		{Headers: spring, Exchange: "DLX", RoutingKey: "shop.mail"},
	} {
		add(fmt.Sprint("letter ", i), d)
	}
	for _, value := range []any{"1", "", nil, []byte("1"), int32(1), int64(1), []any{"1"}} {
		add(fmt.Sprintf("header %#v", value), amqp.Delivery{Headers: amqp.Table{"a": value}})
	}
}

func TestTheRefsThatTheFirstReleasePrintedStillChoose(t *testing.T) {
	for ref, headers := range map[string]amqp.Table{
		"91d06a2f9a6999df": {"NServiceBus.FailedQ": "sales", "NServiceBus.ExceptionInfo.Message": "bus"},
		"de6dedf8d5538bc5": {"x-failure-reason": "permanent", "x-failure-error": "ours", "x-work-queue": "orders", "x-last-failure": "2030-01-02 03:04:05.5Z"},
		"86a405d84dbd41b1": withDeaths(amqp.Table{"x-exception-message": "closed"}, deathAt("orders.wait", "expired", "", 0)),
	} {
		l := readLetter(amqp.Delivery{MessageId: "a", Headers: headers, Body: []byte("x")}, "orders")
		if !l.hasRef(ref) || !l.hasRef(l.Ref) || l.hasRef("0123456789abcdef") {
			t.Errorf("%s is now %s", ref, l.releasedRef())
		}
	}
}

func TestALetterWithNoOriginAndNoWorkQueueHasNoDestination(t *testing.T) {
	if to := readLetter(amqp.Delivery{}, "").Destination(); to.Exchange+to.Key != "" {
		t.Errorf("%+v", to)
	}
}

func BenchmarkReadLetter(b *testing.B) {
	d := amqp.Delivery{MessageId: "17", ContentType: "application/json", Body: make([]byte, 500), Headers: amqp.Table{
		"x-failure-reason": "permanent", "x-failure-error": "order 17 has no address", "x-failure-category": "data", "x-failure-attempts": "3", "x-failure-host": "web1",
		"x-work-queue": "orders", "x-first-failure": "2030-01-02T03:04:05.000Z", "x-last-failure": "2030-01-02T03:04:05.000Z", "tenant": "acme",
	}}
	for b.Loop() {
		readLetter(d, "orders")
	}
}
