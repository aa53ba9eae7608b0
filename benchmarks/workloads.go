package main

import (
	"fmt"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/benchmarks/internal/bed"
)

// bench is what every run needs.
type bench struct {
	options
	*bed.Broker
	database  *bed.Database // nil unless a workload needs it
	body      []byte
	telemetry millrace.Telemetry
	ordered   bool // the queues have that layout
	fed       int  // messages made for the runs without a broker
}

// count scales a run's number of messages.
func (b *bench) count(n int) int { return max(int(float64(n)*b.Scale), 20) }

const (
	ours       = "Millrace"
	documented = "Watermill, as documented"
	tuned      = "Watermill, tuned"
	raw        = "raw amqp091-go"
	rawBest    = "raw, prefetch 1,000"
	batched    = "Millrace, batches of 100"
	single     = "Millrace, single inserts"
)

func (b *bench) workloads() []workload {
	const slow = 10 * time.Millisecond
	many, peer := b.Workers, goRabbitMQName()
	limit := float64(many) / slow.Seconds()
	return []workload{
		{
			name: "drain", title: "Drain, empty handler",
			clients: []client{
				{ours, b.drain(40_000, 0, b.fullStack(many))},
				{documented, b.drain(1000, 0, b.watermillConsumer(1, 1))},
				{tuned, b.drain(40_000, 0, b.watermillConsumer(1, 300))},
				{peer, b.drain(40_000, 0, b.goRabbitMQConsumer(many))},
				{raw, b.drain(40_000, 0, b.rawConsumer(1, 300, 50))},
				{rawBest, b.drain(40_000, 0, b.rawConsumer(1, 1000, 200))},
			},
			targets: []target{{rate, ours, tuned, 1.35}, {rate, ours, peer, 1.15}, {rate, ours, raw, 0.9}, {allocs, ours, "", 62}, {rate, ours, "", 1000}},
		},
		{
			name: "drain-slow", title: "Drain, 10 ms handler",
			clients: []client{
				{ours, b.drain(many*200, slow, b.fullStack(many))},
				{documented, b.drain(60, slow, b.watermillConsumer(1, 1))},
				{tuned, b.drain(many*200, slow, b.watermillConsumer(many, 8))},
				{raw, b.drain(many*200, slow, b.rawConsumer(many, max(300, 4*many), 1))},
			},
			targets: []target{{rate, ours, "", 0.93 * limit}},
		},
		{
			name: "order", title: "Drain, 10 ms handler, in order for each of 1,000 keys",
			clients: []client{{ours, b.drainInOrder(many*200, 1000, slow)}, {"Millrace, no order", b.drain(many*200, slow, b.fullStack(many))}},
			targets: []target{{rate, ours, "Millrace, no order", 0.9}},
		},
		{
			name: "insert", title: fmt.Sprintf("Inserts into PostgreSQL over %d connections", b.Connections), database: true,
			clients: []client{
				{batched, b.insert(40_000, inBatches(b.Connections))},
				{single, b.insert(20_000, singly(max(many, b.Connections)))},
			},
			targets: []target{{rate, batched, single, 3}},
		},
		{
			name: "publish-batch", title: "Confirmed publish, one caller, batches of 100",
			clients: b.publishers(1, 100, 20_000, 1500),
			targets: []target{{rate, ours, tuned, 6}},
		},
		{
			name: "publish-many", title: "Confirmed publish, many callers",
			clients: b.publishers(many, 1, 20_000, 20_000),
			targets: []target{{rate, ours, tuned, 1.4}, {rate, ours, raw, 0.9}},
		},
		{
			name: "publish-one", title: "Confirmed publish, one at a time",
			clients: b.publishers(1, 1, 3000, 1500),
			targets: []target{{p50, ours, raw, 1.1}, {p99, ours, raw, 1.1}},
		},
		{
			name: "retry", title: "Healthy messages, while a tenth fail once and wait 1 s",
			clients: []client{{ours, b.drainFailing(40_000, 10)}, {"Millrace, none failing", b.drainFailing(40_000, 0)}},
			targets: []target{{rate, ours, "Millrace, none failing", 0.6}},
		},
		{
			name: "telemetry", title: "Drain, empty handler, with OpenTelemetry's SDK",
			clients: []client{
				{"no provider", b.drain(30_000, 0, b.fullStack(many))},
				{"metrics", b.drain(30_000, 0, b.observed(false))},
				{"metrics and every span", b.drain(30_000, 0, b.observed(true))},
			},
			targets: []target{{rate, "metrics", "no provider", 0.9}},
		},
		{
			name: "settle", title: "One worker: from a handler's return to the next call",
			clients: []client{{ours, b.settle(5000)}},
			targets: []target{{p50, ours, "", 0.5}},
		},
		{
			name: "stack", title: "The stack alone, without a broker or the JSON check",
			clients: []client{{ours, b.alone(100_000, b.ourStack)}, {"Watermill's like stack", b.alone(100_000, watermillStack)}},
			targets: []target{{rate, ours, "Watermill's like stack", 1}},
		},
		{
			name: "dedup", title: "Dedup alone, full",
			clients: []client{{"1,000,000 keys", b.dedup(1_000_000)}, {"10,000 keys", b.dedup(10_000)}},
			targets: []target{{rate, "1,000,000 keys", "10,000 keys", 0.67}, {p99, "1,000,000 keys", "", 1}},
		},
		{
			name: "delay-lateness", title: "Lateness of random delays up to 3 s, 100 a second",
			clients: []client{{ours, b.delays(300, 10*time.Millisecond)}},
			targets: []target{{p99, ours, "", 200}},
		},
		{
			name: "delay-rate", title: "Through the delay ladder, from the first send to the last handler",
			clients: []client{{ours, b.delays(15_000, 0)}},
		},
		{
			name: "rpc-one", title: "RPC on a quorum queue, one call at a time",
			clients: b.callers(1, 1500, false),
			targets: []target{{p50, ours, raw, 1.25}},
		},
		{
			name: "rpc-many", title: "RPC on a quorum queue, many callers",
			clients: b.callers(many, 10_000, false),
			targets: []target{{rate, ours, raw, 0.8}},
		},
		{
			name: "rpc-fast-one", title: "Fast RPC on a classic queue, one call at a time",
			clients: b.callers(1, 3000, true),
			targets: []target{{p50, ours, raw, 1.25}},
		},
		{
			name: "rpc-fast-many", title: "Fast RPC on a classic queue, many callers",
			clients: b.callers(many, 15_000, true),
			targets: []target{{rate, ours, raw, 0.8}},
		},
		{
			name: "recovery", title: "From the end of an outage to the first message handled",
			clients: []client{{ours, b.recovery}},
			targets: []target{{p50, ours, "", 5000}, {p50, ours, "", 1000}},
		},
	}
}
