// Observability serves /metrics and /healthz for a router with a little traffic,
// some of it failing, and prints the alerts. alerts.yml has Prometheus rules for it.
//
//	make example NAME=observability
//
// It stops on Ctrl-C, or after a minute.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/sdk/metric"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/examples/internal/sandbox"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/health"
	"github.com/millrace-go/millrace/topology"
)

var listen = flag.String("listen", "127.0.0.1:9464", "the address to serve on")

func main() {
	flag.Parse()
	sandbox.Main("observability", run)
}

func run(ctx context.Context, box *sandbox.Sandbox) error {
	exporter, err := prometheus.New()
	if err != nil {
		return err
	}
	otel.SetMeterProvider(metric.NewMeterProvider(metric.WithReader(exporter))) // and SetTracerProvider, for spans

	quiet := slog.New(slog.DiscardHandler)
	r, err := router.New(router.Config{Connection: millrace.Connection{URLs: []string{box.URL}}, Logger: quiet})
	if err != nil {
		return err
	}
	defer r.Close()
	queue := topology.Queue{Name: box.Name, Ordered: true, Retry: topology.Retry{Attempts: 2, Delays: topology.FixedDelay(time.Second)}}
	consumer := router.Consumer{Queue: queue, Timeout: 200 * time.Millisecond, Dedup: &middleware.DedupConfig{}, Breaker: &middleware.BreakerConfig{}}
	consumer.Order = &router.Order{Key: func(msg *message.Message) string { return msg.UUID[len(msg.UUID)-1:] }} // ten customers
	consumer.Rate = &router.Rate{PerSecond: 100}
	if err := errors.Join(box.Own(queue), r.Handle(consumer, handle)); err != nil {
		return err
	}

	monitor, err := health.New(r, health.Config{Logger: quiet, OnAlert: func(a health.Alert) {
		fmt.Printf("alert: %s is %s: %s\n", a.Check, a.Level, a.Text)
	}})
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.Handler())
	mux.Handle("GET /healthz", monitor)
	mux.Handle("GET /livez", monitor.Liveness())
	mux.Handle("GET /readyz", monitor.Readiness())

	listener, err := net.Listen("tcp", *listen)
	if err != nil {
		return fmt.Errorf("%w: choose another address with -listen", err)
	}
	fmt.Printf("Serving http://%s/metrics and /healthz\n", listener.Addr())
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 5 * time.Second}

	ctx, stop := context.WithCancel(ctx)
	var background sync.WaitGroup
	background.Go(func() { _ = server.Serve(listener) }) // until Close
	background.Go(func() { monitor.Run(ctx) })
	background.Go(func() { sendOrders(ctx, r, queue.Name) })
	err = errors.Join(r.Run(ctx), server.Close())
	stop()
	background.Wait()
	return err
}

func handle(msg *message.Message) error {
	switch number, _ := strconv.Atoi(msg.UUID); {
	case number%40 == 3:
		return millrace.Categorize(millrace.Permanent(errors.New("the card was declined")), millrace.CategoryBusiness)
	case number%40 == 5 && middleware.Attempt(msg) == 1:
		<-msg.Context().Done()
	case number%40 == 7 && middleware.Attempt(msg) == 1:
		panic("a bug")
	}
	return nil
}

func sendOrders(ctx context.Context, r *router.Router, queue string) {
	for number := 0; r.Ready(ctx) == nil && ctx.Err() == nil; number++ {
		r.Publisher().PublishAsync(queue, message.NewMessage(strconv.Itoa(number), nil))
		time.Sleep(50 * time.Millisecond)
	}
}
