package health_test

import (
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net/http"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/health"
	"github.com/millrace-go/millrace/router/routertest"
	"github.com/millrace-go/millrace/topology"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	kit := routertest.New() // in place of a broker
	defer kit.Close()
	r, err := router.New(router.Config{Connection: kit.Connection(), Logger: slog.New(slog.DiscardHandler)})
	check(err)
	check(r.Handle(router.Consumer{Queue: topology.Queue{Name: "orders"}}, func(*message.Message) error { return errors.New("down") }))

	monitor, err := health.New(r, health.Config{}) // for alerts, set OnAlert and call Run
	check(err)
	mux := http.NewServeMux()
	mux.Handle("/livez", monitor.Liveness())
	mux.Handle("/readyz", monitor.Readiness())

	check(kit.Start(r))
	fmt.Println(monitor.Report().Status)
	for range 20 {
		check(kit.Deliver("orders", message.NewMessage(watermill.NewUUID(), nil)))
	}
	report := monitor.Report()
	fmt.Println(report.Status, report.Reasons[0].Check, report.Live)
	// Output:
	// healthy
	// unhealthy error_rate true
}
