package cron_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"os/signal"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/publisher/cron"
)

func Example() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	conn := millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}}

	scheduler, err := cron.New(cron.Config{
		Connection: conn,
		Queue:      "billing.cron",
		Schedules: []cron.Schedule{
			{Name: "invoices", Spec: "30 8 * * MON-FRI", Location: "Europe/Berlin", Queue: "invoices"},
			{Name: "sweep", Spec: "@every 90s", Exchange: "shop", Key: "cart.sweep", Missed: cron.Skip},
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	if err := scheduler.Run(ctx); err != nil {
		log.Fatal(err)
	}
}

// The schedule "bills" has been renamed, and any that is taken out of the list
// ends an hour after the last replica that has it.
func Example_deploys() {
	conn := millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}}

	scheduler, err := cron.New(cron.Config{
		Connection:  conn,
		Queue:       "billing.cron",
		RetireAfter: time.Hour,
		Schedules: []cron.Schedule{
			{Name: "invoices", Formerly: "bills", Spec: "0 18 L * *", Queue: "invoices"},
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	if err := scheduler.Run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

// A tool needs only the queue's name, and does not call Run.
func ExampleScheduler_RunNow() {
	conn := millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}}
	scheduler, err := cron.New(cron.Config{Connection: conn, Queue: "billing.cron"})
	if err != nil {
		log.Fatal(err)
	}
	id, err := scheduler.RunNow(context.Background(), "invoices")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("published", id)
}

// A canary that declared "report" was rolled back. The schedule stops, and starts
// again when that release is deployed after all.
func ExampleScheduler_Retire() {
	scheduler, err := cron.New(cron.Config{
		Connection: millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}},
		Queue:      "billing.cron",
	})
	if err != nil {
		log.Fatal(err)
	}
	if err := scheduler.Retire(context.Background(), "report"); err != nil {
		log.Fatal(err)
	}
}

func ExampleScheduler_Status() {
	conn := millrace.Connection{URLs: []string{"amqp://rabbitmq.example"}}
	scheduler, err := cron.New(cron.Config{Connection: conn, Queue: "billing.cron"})
	if err != nil {
		log.Fatal(err)
	}
	status := scheduler.Status()
	fmt.Println(status.Queue, status.State)
	// Output: billing.cron stopped
}

// On 30 March 2025, Berlin's clocks went from 02:00 to 03:00.
func ExampleSchedule_Next() {
	backup := cron.Schedule{Spec: "30 2 * * *", Location: "Europe/Berlin"}
	tick := time.Date(2025, time.March, 29, 0, 0, 0, 0, time.UTC)
	for range 3 {
		tick, _ = backup.Next(tick)
		fmt.Println(tick.Format("Jan 2 15:04 MST"))
	}

	_, err := cron.Schedule{Spec: "0 0 30 FEB *"}.Next(tick)
	fmt.Println(err)
	// Output:
	// Mar 29 02:30 CET
	// Mar 30 03:00 CEST
	// Mar 31 02:30 CEST
	// cron: bad Spec "0 0 30 FEB *": day of month field: month FEB never has a day 30
}
