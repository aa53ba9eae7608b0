package publisher_test

import (
	"log"
	"net"
	"sync"
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
)

// noTest stands in for the test that an example does not have.
type noTest struct{ testing.TB }

func (noTest) Helper()                           {}
func (noTest) Fatalf(format string, args ...any) { log.Panicf(format, args...) }

func brokerURL() string { return testbroker.Shared(noTest{}).URL() }

var unresponsive = sync.OnceValues(func() (net.Listener, error) { return net.Listen("tcp", "127.0.0.1:0") })

// unresponsiveURL is a port that takes connections and never answers.
func unresponsiveURL() string {
	listener, err := unresponsive()
	if err != nil {
		log.Panic(err)
	}
	return "amqp://" + listener.Addr().String()
}
