package consume

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/millrace-go/millrace/internal/link"
)

// How long the broker has to answer before the connection is cut.
const (
	patience         = time.Minute
	patienceStopping = 2 * time.Second
)

// bound cuts conn if it is not released in time. The client's calls take no
// context, and nothing else ends one that the broker does not answer. A shutdown
// shortens the time, unless handlers on the connection still have acks to send.
func (c *consumer) bound(conn *link.Conn) (release func()) {
	var released atomic.Bool
	deadline := time.Now().Add(patience)
	var check func()
	check = func() {
		switch {
		case released.Load():
		case time.Now().Before(deadline) && c.aborted.Err() == nil && c.handling.Load() > 0:
			time.AfterFunc(patienceStopping, check)
		default:
			conn.Abort()
		}
	}
	timer := time.AfterFunc(patience, check)
	stop := context.AfterFunc(c.stopping, func() { timer.Reset(patienceStopping) })
	return func() {
		released.Store(true)
		stop()
		timer.Stop()
	}
}
