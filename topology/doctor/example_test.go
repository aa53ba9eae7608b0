package doctor_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/doctor"
)

func ExampleCheck() {
	ctx, conn := context.Background(), millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}}
	report, err := doctor.Check(ctx, doctor.Config{
		Connection: conn,
		Queues:     []doctor.Queue{{Layout: topology.Queue{Name: "orders"}, HandlerTimeout: 10 * time.Minute}},
	})
	if err != nil {
		log.Fatal(err)
	}
	for _, h := range report.Hazards {
		fmt.Println(h.Severity, h.Text, h.Fix)
	}
}

func ExampleConfig_router() {
	conn := millrace.Connection{URLs: []string{os.Getenv("AMQP_URL")}}
	r, err := router.New(router.Config{
		Connection: conn,
		Doctor:     &doctor.Config{URL: os.Getenv("MILLRACE_MANAGEMENT_URL")},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()
}

func ExampleConfig_Validate() {
	config := doctor.Config{Connection: millrace.Connection{URLs: []string{"amqp://rabbit"}}, URL: "amqp://rabbit"}
	fmt.Printf("%.42s\n", config.Validate())
	// Output: doctor: Config.URL: it is not of the form
}
