package health_test

import (
	"testing"
	"time"

	"github.com/millrace-go/millrace"
)

func TestKeysThatWaitAreReportedAndFailNoProbe(t *testing.T) {
	watch(t, func(f *fake) {
		order := func(s millrace.OrderStatus) func() {
			return func() {
				s.Prefetch, s.OldestSince = 100, time.Now()
				f.consumer.Order = &s
			}
		}
		f.after(time.Minute, order(millrace.OrderStatus{WaitingKeys: 1, WaitingMessages: 74, LargestKey: "a", LargestMessages: 74}))
		f.after(time.Minute+tick, nothing, "key_wait ok>warning")
		f.after(15*time.Minute, nothing, "key_wait warning>critical")
		f.codes("unhealthy 503 200 200")
		f.after(tick, order(millrace.OrderStatus{}), "key_wait critical>ok")

		f.after(tick, order(millrace.OrderStatus{LargestKey: "a", LargestMessages: 75}), "prefetch_full ok>warning")
		f.after(tick, order(millrace.OrderStatus{WaitingKeys: 1, WaitingMessages: 100}), "prefetch_full warning>ok") // the whole queue is one key
		f.after(tick, order(millrace.OrderStatus{WaitingKeys: 9, WaitingMessages: 90, LargestKey: "a", LargestMessages: 10}), "prefetch_full ok>warning")
		f.after(tick, order(millrace.OrderStatus{Consumers: 1}), "prefetch_full warning>ok")
		f.after(tick, order(millrace.OrderStatus{Consumers: 2}), "order ok>warning")
		f.codes("degraded 200 200 200")
	})
}
