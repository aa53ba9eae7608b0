package beside_test

import (
	"fmt"
	"maps"
	"strings"
	"testing"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/components/metrics"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/adopt"
)

// counts has each series' count, by its name and its labels' values.
func counts(t *testing.T, registry *prometheus.Registry) map[string]string {
	families, err := registry.Gather()
	testrig.Must(t, err)
	all := map[string]string{}
	for _, family := range families {
		for _, m := range family.GetMetric() {
			series := []string{family.GetName()}
			for _, label := range m.GetLabel() {
				series = append(series, label.GetValue())
			}
			all[strings.Join(series, " ")] = fmt.Sprint(uint64(m.GetCounter().GetValue()) + m.GetHistogram().GetSampleCount())
		}
	}
	return all
}

func TestWatermillsMetricsSeeEachFailedAttemptUnderTheirOldLabels(t *testing.T) {
	for name, c := range map[string]struct{ outside, retryQueues bool }{"inside": {}, "outside": {outside: true}, "with retry queues": {true, true}} {
		t.Run(name, func(t *testing.T) {
			rig, registry, r := testrig.New(t), prometheus.NewRegistry(), message.NewDefaultRouter(nil)
			kit, err := adopt.New(adopt.Config{Logger: testrig.Quiet(), Configure: func(consumer *router.Consumer) {
				if consumer.Queue.Retry = rig.Queue.Retry; c.retryQueues {
					consumer.Order = nil
				}
			}})
			testrig.Must(t, err)
			defer kit.Close()
			sub, err := kit.Subscriber(wamqp.NewDurableQueueConfig(rig.Node.URL()), nil)
			testrig.Must(t, err)
			if !c.outside {
				r.AddMiddleware(kit.Middleware)
			}
			if metrics.NewPrometheusMetricsBuilder(registry, "", "").AddPrometheusRouterMetrics(r); c.outside {
				r.AddMiddleware(kit.Middleware)
			}
			r.AddNoPublisherHandler("ship", rig.Queue.Name, sub, func(msg *message.Message) error {
				return failBad(message.NewMessage(string(msg.Payload), nil))
			})
			run(t, r)
			rig.Send("bad", "good")
			rig.DeadLetter()

			want := map[string]string{
				"handler_execution_time_seconds ship false":                      "3",
				"handler_execution_time_seconds ship true":                       "1",
				"subscriber_messages_received_total nacked ship amqp.Subscriber": "3",
				"subscriber_messages_received_total acked ship amqp.Subscriber":  "1",
			}
			testbroker.Eventually(t, fmt.Sprint(want), func() bool { return maps.Equal(counts(t, registry), want) })
			testrig.Must(t, r.Close())
		})
	}
}
