package deadletter_test

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"slices"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// BenchmarkView filters and groups 20,000 dead letters of 1 KB.
func BenchmarkView(b *testing.B) {
	const letters = 20_000
	rig := testrig.On(b, testbroker.Shared(b))
	rig.Declare()
	w := &world{Rig: rig}
	for ids := range slices.Chunk(testrig.Numbers("", letters), 5000) {
		var msgs []amqp.Publishing
		for _, id := range ids {
			msg := w.parked(id, millrace.HeaderFailureError, fmt.Sprintf(`charging "customer %s": POST https://pay.example/v1/charges/%[1]s: status 503`, id))
			note := make([]byte, 750) // random, so that compression saves little
			_, _ = rand.Read(note)
			msg.Body = fmt.Appendf(nil, `{"order":%s,"note":"%s"}`, id, base64.StdEncoding.EncodeToString(note))
			msgs = append(msgs, msg)
		}
		rig.Node.Publish(b, "", rig.DLQ(), msgs...)
	}
	open := func() *deadletter.Queue {
		q, err := deadletter.New(deadletter.Config{Connection: rig.Config.Connection, Queue: rig.Queue, Logger: testrig.Quiet()})
		must(b, err)
		return q
	}
	view := func(b *testing.B, q *deadletter.Queue, f deadletter.Filter) {
		s, err := q.Snapshot(b.Context(), time.Hour)
		must(b, err)
		var groups deadletter.Groups
		pass, err := s.Each(b.Context(), f, func(l deadletter.Letter) error { groups.Add(l); return nil })
		if err != nil || pass.Matched < letters-1 || len(groups.List()) != 1 {
			b.Fatalf("%+v, %v", pass, err)
		}
	}
	repeat := func(name string, queue func() *deadletter.Queue, f deadletter.Filter) {
		b.Run(name, func(b *testing.B) {
			view(b, queue(), f)
			for b.Loop() {
				view(b, queue(), f)
			}
		})
	}
	q, byError := open(), deadletter.Filter{Error: "status 503"}
	same := func() *deadletter.Queue { return q }
	repeat("first", open, byError)
	repeat("second", same, byError)
	repeat("second by body", same, deadletter.Filter{Body: "order"})

	ctx, cancel := context.WithCancel(b.Context())
	ended := make(chan struct{})
	go func() { defer close(ended); _, _ = open().Replay(ctx, all, deadletter.Pace{Rate: 0.01}) }()
	defer func() { cancel(); <-ended }()
	rig.Node.WaitDepth(b, rig.Queue.Name, 1)
	q = open()
	repeat("first during a replay", open, byError)
	repeat("second during a replay", same, byError)
	repeat("second by body during a replay", same, deadletter.Filter{Body: "order"})
}
