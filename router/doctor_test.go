package router_test

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/health"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/doctor"
)

func TestTheDoctorReportsHazardsAsTheyComeAndGo(t *testing.T) {
	t.Parallel()
	node := testbroker.Private(t, testbroker.WithManagement(), testbroker.WithoutStrict())
	api, err := url.Parse(node.ManagementURL("guest", "guest"))
	testrig.Must(t, err)
	transport := &http.Transport{DisableKeepAlives: true}
	proxy := &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) { r.SetURL(api) }, Transport: transport}
	var down atomic.Bool
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if down.Load() {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		proxy.ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)

	rig := testrig.On(t, node)
	rig.Config.Doctor = &doctor.Config{URL: server.URL, Interval: time.Second, Ignore: func(h millrace.Hazard) bool { return h.Queue == "accepted" }}
	node.SetPolicy(t, "ttl", "dlq$", map[string]any{"message-ttl": 60000})
	rt, ignore := rig.Router(), func(*message.Message) error { return nil }
	testrig.Must(t, errors.Join(
		rt.Handle(router.Consumer{Queue: rig.Queue, DeadLetters: ignore}, ignore),
		rt.Handle(router.Consumer{Queue: topology.Queue{Name: "accepted"}, Order: &router.Order{}}, ignore),
		rt.Listen(router.Consumer{Queue: topology.Queue{Name: "listener", Bindings: []topology.Binding{{Exchange: "news", Key: "#"}}}}, ignore)))
	monitor, err := health.New(rt, health.Config{})
	testrig.Must(t, err)
	rig.Run(rt)
	awaitKinds := func(want ...millrace.HazardKind) {
		t.Helper()
		testbroker.Eventually(t, "the hazards", func() bool {
			return slices.EqualFunc(rt.Status().Hazards, want, func(h millrace.Hazard, kind millrace.HazardKind) bool { return h.Kind == kind })
		})
	}

	awaitKinds(millrace.HazardPolicy)
	report := monitor.Report()
	if r := report.Reasons; len(r) != 1 || r[0].Check != "policy" || r[0].Queue != rig.Queue.Name || !strings.Contains(r[0].Text, "rabbitmqctl set_policy") || !report.Ready {
		t.Errorf("got %+v", report)
	}

	down.Store(true)
	awaitKinds(millrace.HazardPolicy, millrace.HazardUnchecked)
	node.ClearPolicy(t, "ttl")
	down.Store(false)
	awaitKinds()
	if came, went := rig.Events.Wait(t, millrace.EventHazard, 2), rig.Events.Wait(t, millrace.EventHazardGone, 2); len(came) != 2 || len(went) != 2 {
		t.Errorf("came %v, went %v", came, went)
	}

	testrig.Must(t, rt.Close())
	t.Run("its word on a delivery limit replaces the consumer's", func(t *testing.T) {
		deliveryLimitByTheDoctor(t, node, server.URL, &down)
	})
}

func deliveryLimitByTheDoctor(t *testing.T, node *testbroker.Node, api string, down *atomic.Bool) {
	if strings.HasPrefix(node.Version(), "3.") {
		t.Skip("RabbitMQ 3 has no default delivery limit")
	}
	node.SetDefaultQueueType(t, "quorum")
	rig := testrig.On(t, node)
	rig.Queue.Type, rig.Config.Doctor = topology.Plain, &doctor.Config{URL: api, Interval: time.Second}
	rt := rig.Start(router.Consumer{}, func(*message.Message) error { return nil })
	await := func(what string, doctors, consumers int) (status router.Status) {
		t.Helper()
		testbroker.Eventually(t, what, func() bool {
			status = rt.Status()
			return len(status.Hazards) == doctors && len(status.Consumers[0].Hazards) == consumers
		})
		return status
	}

	node.Shell(t, await("the doctor's hazard alone", 1, 0).Hazards[0].Fix)
	await("no hazard after the fix", 0, 0)
	down.Store(true)
	if h := await("the consumer's hazard without the API", 1, 1).Consumers[0].Hazards[0]; h.Kind != millrace.HazardDeliveryLimit {
		t.Errorf("got %+v", h)
	}
	down.Store(false)
	await("no hazard with the API back", 0, 0)
}

func TestASilentManagementAPIDelaysNeitherStartNorShutdown(t *testing.T) {
	rig := testrig.New(t)
	asked := make(chan struct{}, 1)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		asked <- struct{}{}
		<-r.Context().Done()
	}))
	t.Cleanup(server.Close)
	rig.Config.Doctor = &doctor.Config{URL: server.URL}
	rt := rig.Start(router.Consumer{}, func(*message.Message) error { return nil })
	testrig.Await(t, "the doctor's request", asked)
	began := time.Now()
	if testrig.Must(t, rt.Close()); time.Since(began) > 10*time.Second { // half of what the request may take
		t.Errorf("closing took %v", time.Since(began))
	}
	rig.Events.WantNone(t, millrace.EventHazard)
}

func TestAWrongManagementURLFailsNew(t *testing.T) {
	_, err := router.New(router.Config{Connection: millrace.Connection{URLs: []string{"amqp://unused"}}, Doctor: &doctor.Config{URL: "amqp://u:hunter2@unused"}})
	if err == nil || !strings.Contains(err.Error(), "Config.Doctor") || strings.Contains(err.Error(), "hunter2") {
		t.Fatal(err)
	}
}
