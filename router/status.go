package router

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/report"
)

// Status is a snapshot of a router. Package health makes a verdict of it.
type Status struct {
	// Running is true from when every queue is consumed until a shutdown begins.
	Running bool `json:"running"`
	// Closed is true once the shutdown is over.
	Closed bool `json:"closed"`

	Publisher millrace.ConnectionState `json:"publisher"`
	// Shards has the publisher's state on each, if there are any.
	Shards    map[string]millrace.ConnectionState `json:"shards,omitempty"`
	Consumers []millrace.ConsumerStatus           `json:"consumers"`
}

// Status asks the broker nothing, and does not wait.
func (r *Router) Status() Status {
	return Status{
		Running: chans.IsClosed(r.running) && r.closing.Err() == nil, Closed: chans.IsClosed(r.closed),
		Publisher: r.publisher.State(), Shards: r.publisher.ShardStates(), Consumers: r.group.Status(),
	}
}

// OnEvent is [Config.OnEvent] for a router that exists already. It lasts until stop.
func (r *Router) OnEvent(observer func(millrace.Event)) (stop func()) {
	r.observers.change(func(list []*func(millrace.Event)) []*func(millrace.Event) { return append(list, &observer) })
	return func() {
		r.observers.change(func(list []*func(millrace.Event)) []*func(millrace.Event) {
			return slices.DeleteFunc(list, func(o *func(millrace.Event)) bool { return o == &observer })
		})
	}
}

// observers is read for every event, so a change makes a new list.
type observers struct {
	report report.Reporter
	mu     sync.Mutex
	list   atomic.Pointer[[]*func(millrace.Event)]
}

func (o *observers) change(edit func([]*func(millrace.Event)) []*func(millrace.Event)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	list := edit(slices.Clone(o.all()))
	o.list.Store(&list)
}

func (o *observers) all() []*func(millrace.Event) {
	if list := o.list.Load(); list != nil {
		return *list
	}
	return nil
}

func (o *observers) notify(e millrace.Event) {
	for _, observer := range o.all() {
		o.report.Hook("OnEvent", func() { (*observer)(e) })
	}
}
