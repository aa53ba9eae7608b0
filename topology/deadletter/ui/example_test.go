package ui_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
	"github.com/millrace-go/millrace/topology/deadletter/ui"
)

func ExampleNew() {
	conn := millrace.Connection{URLs: []string{"amqp://guest:guest@localhost:5672/"}}
	orders, err := deadletter.New(deadletter.Config{Connection: conn, Queue: topology.Queue{Name: "orders"}})
	if err != nil {
		log.Fatal(err)
	}
	token := "a long random secret"

	page, err := ui.New(ui.Config{Queues: []*deadletter.Queue{orders}, Token: token, Hosts: []string{"ops.example.com"}})
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.Handle("/admin/dead-letters/", page)

	visit := httptest.NewRecorder()
	mux.ServeHTTP(visit, httptest.NewRequest(http.MethodGet, "https://ops.example.com/admin/dead-letters/", nil))
	fmt.Println(http.StatusText(visit.Code))
	// Output: Unauthorized
}
