// Package framework reads what other messaging frameworks write on a message that
// failed, and takes it off again for a replay. It knows one framework a file.
package framework

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/millrace-go/millrace/internal/wire"
)

// The frameworks' names.
const (
	Spring      = "spring"
	MassTransit = "masstransit"
	NServiceBus = "nservicebus"
	Symfony     = "symfony"
)

// The bounds of a Report's texts, which are those of Millrace's own.
const (
	maxMessage = 4 << 10
	maxStack   = 8 << 10
)

// Route is an exchange and a routing key. With no exchange, the key is a queue's name.
type Route struct{ Exchange, Key string }

// Message is a dead letter.
type Message struct {
	Headers map[string]string // each in its text form
	Body    []byte
	Deaths  []wire.Death

	// Arrival is the route by which it reached the dead-letter queue.
	Arrival Route

	// WorkQueue is the queue whose dead letters were asked for, if any. It only confirms what the message hints at.
	WorkQueue string
}

// Report is one framework's account of a failure. What the framework does not record is zero.
type Report struct {
	Framework string
	Skipped   bool // no consumer took it, so there is no exception

	Exception, Message, Stack string
	Attempts                  int
	First, Last               time.Time

	Queue string // where it failed, if that is certain
	Route Route  // by which it reached that queue
	Guess Route  // where it may be sent if Queue is unknown

	Handler, Host, Worker, Version string

	// Delivered is true if the message's arrival shows that this framework put it in the dead-letter queue.
	Delivered bool
}

// Read returns the account of each framework that has left one on m.
func Read(m Message) (reports []Report) {
	for _, read := range [...]func(Message) (Report, bool){readMassTransit, readNServiceBus, readSymfony, readSpring} {
		if r, ok := read(m); ok {
			r.Exception = wire.Clip(r.Exception, wire.MaxShortString)
			r.Message, r.Stack = wire.Clip(cmp.Or(r.Message, r.Exception), maxMessage), wire.Clip(r.Stack, maxStack)
			reports = append(reports, r)
		}
	}
	return reports
}

// Clear removes every framework's failure and retry counts, from headers in place and from
// the body that it returns. The message then gets all its attempts again.
func Clear(headers map[string]string, body []byte) ([]byte, error) {
	clearSpring(headers)
	clearMassTransit(headers)
	clearNServiceBus(headers)
	return clearSymfony(headers, body)
}

func hasAny(headers map[string]string, names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { _, ok := headers[name]; return ok })
}

func deletePrefixed(headers map[string]string, prefixes ...string) {
	maps.DeleteFunc(headers, func(name, _ string) bool {
		return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
	})
}
