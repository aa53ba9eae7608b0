package link

import (
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/report"
)

const eventBacklog = 256

// events reports on a goroutine of its own, so that a hook which is slow, or
// waits for the link, or closes it, cannot keep the link from reconnecting.
type events struct {
	queue chan millrace.Event
	done  chan struct{}
}

func startEvents(r report.Reporter) events {
	e := events{queue: make(chan millrace.Event, eventBacklog), done: make(chan struct{})}
	go func() {
		defer close(e.done)
		for event := range e.queue {
			r.Emit(event)
		}
	}()
	return e
}

// add never waits. A full backlog loses its oldest event, so that the hook always
// learns the latest state. One goroutine calls add, and then end.
func (e events) add(event millrace.Event) {
	event.Time = time.Now()
	if len(e.queue) == cap(e.queue) {
		select {
		case <-e.queue:
		default:
		}
	}
	e.queue <- event
}

func (e events) end() { close(e.queue) }

// wait gives the hook a moment to finish. It cannot insist: the caller may be the hook.
func (e events) wait() {
	select {
	case <-e.done:
	case <-time.After(closeGrace):
	}
}
