package router

import (
	"slices"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/chans"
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

	// Hazards are those that are no single consumer's, and those that [Config.Doctor] has found.
	// While the doctor can read the management API, a delivery limit is reported here, and not by the consumer.
	Hazards []millrace.Hazard `json:"hazards,omitempty"`
}

// Status asks the broker nothing, and does not wait.
func (r *Router) Status() Status {
	consumers := r.group.Status()
	for i := range consumers {
		consumers[i].Hazards = slices.DeleteFunc(consumers[i].Hazards, r.examiner.findings.Supersedes)
	}
	return Status{
		Running: chans.IsClosed(r.running) && r.closing.Err() == nil, Closed: chans.IsClosed(r.closed),
		Publisher: r.publisher.State(), Shards: r.publisher.ShardStates(), Consumers: consumers,
		Hazards: slices.Concat(r.publisher.Hazards(), r.examiner.findings.All()),
	}
}

// OnEvent is [Config.OnEvent] for a router that exists already. It lasts until stop.
func (r *Router) OnEvent(observer func(millrace.Event)) (stop func()) {
	return r.observers.Add(observer)
}
