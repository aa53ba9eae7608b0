package telemetry_test

import (
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/cron"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

const jobWait = "millrace.job.queue.duration"

// waited returns the seconds that jobs of one type have spent in the queue.
func (s *sdk) waited(kind string) (seconds float64) {
	var all metricdata.ResourceMetrics
	testrig.Must(s.t, s.reader.Collect(s.t.Context(), &all))
	for _, m := range all.ScopeMetrics[0].Metrics {
		histogram, _ := m.Data.(metricdata.Histogram[float64])
		for _, p := range histogram.DataPoints {
			if value, _ := p.Attributes.Value("millrace.job.type"); m.Name == jobWait && value.AsString() == kind {
				seconds += p.Sum
			}
		}
	}
	return seconds
}

func TestAJobsTimeInTheQueueIsMeasuredOnceAndLeavesOutItsDelay(t *testing.T) {
	const delay = time.Second
	rig, s := observedRig(t)
	rig.Declare()
	r := rig.Router()
	began := time.Now()
	testrig.Must(t, publisher.Enqueue(t.Context(), r.Publisher(), rig.Queue.Name, publisher.Job[int]{Type: "mail", Delay: delay}))
	rig.Node.WaitDepth(t, rig.Queue.Name, 1)
	rig.Publish(amqp.Publishing{Type: "fax", Timestamp: began.Add(-time.Hour)}, amqp.Publishing{Type: "fax"},
		amqp.Publishing{Type: "fax", Headers: amqp.Table{cron.HeaderTick: began.Format(time.RFC3339)}}, amqp.Publishing{Type: "telex", Timestamp: began})
	testrig.Must(t, r.HandleJobs(router.Consumer{Queue: rig.Queue},
		router.JobType{Type: "mail", Handler: failOnce()}, router.JobType{Type: "fax", Handler: func(*message.Message) error { return nil }}))
	rig.Run(r)

	s.await(4, "millrace.outcomes", "acked")
	s.await(3, jobWait, rig.Queue.Name)
	if mail := s.waited("mail"); mail <= 0 || mail > (time.Since(began)-delay).Seconds() {
		t.Errorf("the mail waited for %v s, of %v since it was enqueued", mail, time.Since(began))
	}
	if fax := s.waited("fax"); fax < time.Hour.Seconds() {
		t.Errorf("the fax waited for %v s", fax)
	}
}

func TestWhatAListenersQueueDropsIsAnOutcome(t *testing.T) {
	rig, s := observedRig(t)
	rig.Queue.MaxLength, rig.Queue.Bindings = 1, []topology.Binding{{Exchange: rig.Queue.Name, Key: "#"}}
	r := rig.Router()
	testrig.Must(t, r.Listen(router.Consumer{Queue: rig.Queue, Workers: 1, Prefetch: 1}, func(*message.Message) error {
		<-t.Context().Done()
		return nil
	}))
	rig.Run(r)
	for range 5 {
		testrig.Must(t, publisher.Emit(t.Context(), r.Publisher(), publisher.Event[int]{Exchange: rig.Queue.Name, Key: "k"}))
	}
	s.await(3, "millrace.outcomes", "dropped", "overflow", rig.Queue.Name)
}
