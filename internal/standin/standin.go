// Package standin lets the test kit take a broker's place. The kit hands out a
// connection whose URL names it, so that a program's own wiring needs no change.
package standin

import (
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

var (
	brokers sync.Map // by URL
	count   atomic.Uint64
)

// Register makes broker known by the connection, until remove.
func Register[T any](broker T) (conn millrace.Connection, remove func()) {
	url := wire.KitScheme + strconv.FormatUint(count.Add(1), 10)
	brokers.Store(url, broker)
	return millrace.Connection{URLs: []string{url}}, func() { brokers.Delete(url) }
}

// Of returns what conn names, as the interface that the caller needs of it.
func Of[T any](conn millrace.Connection) (broker T, found bool) {
	if len(conn.URLs) == 1 {
		value, _ := brokers.Load(conn.URLs[0])
		broker, found = value.(T)
	}
	return broker, found
}

// Validate is conn.Validate for a caller that can use a stand-in.
func Validate(conn millrace.Connection) error {
	if _, found := Of[any](conn); found {
		return nil
	}
	return conn.Validate()
}
