package testrecord_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/millrace-go/millrace/internal/testrecord"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/middleware/inbox"
	"github.com/millrace-go/millrace/publisher/outbox"
	"github.com/millrace-go/millrace/topology"
)

// The exported headers are in the record of the API, with their values.
func TestStoredFormatsKeepToTheirRecord(t *testing.T) {
	var lines []string
	add := func(name string, plan topology.Plan, err error) {
		if err != nil {
			t.Fatal(err)
		}
		lines = append(lines, items(t, name+" exchange", plan.Exchanges)...)
		lines = append(lines, items(t, name+" queue", plan.Queues)...)
		lines = append(lines, items(t, name+" binding", plan.Bindings)...)
	}
	once := topology.Retry{Attempts: 2, Delays: topology.FixedDelay(1500 * time.Millisecond)}
	for _, q := range []topology.Queue{
		{Name: "default", Bindings: []topology.Binding{{Exchange: "shop", Key: "order.*"}}},
		{Name: "classic", Type: topology.Classic, MaxPriority: 5, Retry: once},
		{Name: "plain", Type: topology.Plain, Retry: once},
		{Name: "levels", Priorities: true, Retry: once},
		{Name: "reject", Retry: topology.Retry{Layout: topology.RetryByReject}},
		{Name: "options", TTL: time.Hour, MaxLength: 7, SingleActiveConsumer: true, Retry: once, DeadLetter: topology.DeadLetter{Exchange: "dlx", TTL: time.Minute, MaxLength: 9}},
		topology.Group("shop", "mail"),
		{Name: "ordered", Ordered: true},
		{Name: "in-place", Retry: topology.Retry{Layout: topology.RetryInPlace}},
	} {
		plan, err := q.Plan()
		add(q.Name, plan, err)
	}
	plan, err := topology.Ladder{}.Plan(3 * topology.DelayUnit)
	add("ladder", plan, err)
	plan, err = topology.SharedRate{Name: "api"}.Plan()
	add("shared rate", plan, err)
	for _, stop := range []wire.Stop{
		wire.Level("millrace.delay", 0, true), wire.Level("millrace.delay", 1, true), wire.Exit{Queue: "orders"}.Stop("millrace.delay"),
		wire.Exit{Exchange: "shop", Key: "paid", Keyed: true, Relayed: true, Spare: true}.Stop("millrace.delay"),
	} {
		lines = append(lines, fmt.Sprintf("ladder stop %s from %s by %s=%s: %v", stop.Queue, stop.Exchange, stop.Header, stop.Value, stop.Arguments()))
	}

	for _, header := range []string{
		wire.HeaderUUID, wire.HeaderDeaths, wire.HeaderPending, wire.HeaderHandlers, wire.HeaderSpilled, wire.HeaderCopied,
		wire.HeaderLadder, wire.HeaderLadderQueue, wire.HeaderLadderExchange, wire.HeaderLadderLast, wire.HeaderLadderExit, wire.HeaderLadderProbe,
	} {
		lines = append(lines, "header "+header)
	}
	for part, steps := range map[string][]string{"inbox": inbox.Schema(), "outbox": outbox.Schema()} {
		for i, step := range steps {
			lines = append(lines, fmt.Sprintf("%s version %d: %s", part, i+1, strings.Join(strings.Fields(step), " ")))
		}
	}
	testrecord.Check(t, "../../.ci/api/formats.txt", lines)
}

func items[T any](t *testing.T, prefix string, values []T) (lines []string) {
	for _, value := range values {
		text, err := json.Marshal(value)
		if err != nil {
			t.Fatal(err)
		}
		lines = append(lines, prefix+" "+string(text))
	}
	return lines
}
