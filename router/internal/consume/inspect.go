package consume

import (
	"fmt"
	"slices"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/probe"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/topology"
)

const existingStream = `"stream"` // as a topology.ConflictError has it

// facts are what the queue is really like, whatever the settings say. They are found out for
// each channel, since the queue may have been replaced.
type facts struct {
	machine.Traits
	probe.Queue

	// rejectParks says that the work queue is known to send a rejected message to the dead-letter queue.
	rejectParks bool
}

// inspect follows the declaration, and fails for a stream.
func (q *queue) inspect(conn *link.Conn) (facts, error) {
	found, err := q.describe(conn)
	switch {
	case err != nil:
		return facts{}, fmt.Errorf("finding out the type of queue %q: %w", q.name, err)
	case found.Type == probe.Stream:
		return facts{}, &topology.ConflictError{Queue: q.name, Argument: "x-queue-type", Wanted: `"quorum" or "classic"`, Existing: existingStream, Fix: wire.StreamFix}
	}
	f := facts{Queue: found}
	f.Counted, f.KeepConsumer = found.Type != probe.Classic, q.needsConsumer(found)
	if q.guardsLimit(found) {
		f.Limit = found.DeliveryLimit(wire.Text(conn.Properties["version"]))
	}
	exchange, key, has := found.DeadLetters()
	dead := q.layout.DeadLetter
	// A classic queue does not wait for a dead-letter queue that is full.
	f.rejectParks = has && (f.Counted || dead.MaxLength == 0) &&
		(exchange == dead.Exchange && (key == dead.Key || dead.Kind == topology.Fanout) || exchange == "" && key == dead.Queue)
	return f, nil
}

// describe asks the broker, unless the declaration has settled everything.
func (q *queue) describe(conn *link.Conn) (probe.Queue, error) {
	switch a := q.config.Adopted; {
	case q.config.Stack.InProcess: // it is exclusive or auto-delete
		return probe.Queue{Type: probe.Classic, Confirmed: true}, nil
	case a != nil:
		return probe.Describe(conn.Channel, q.name, a.QueueArguments)
	}
	plan, _ := q.layout.Plan() // it was validated
	planned := plan.Queues[slices.IndexFunc(plan.Queues, func(p topology.PlannedQueue) bool { return p.Name == q.name })]
	if kind := wire.Text(planned.Arguments["x-queue-type"]); kind != "" && q.layout.Declare != topology.VerifyOnly {
		return probe.Queue{Type: probe.Type(kind), Arguments: planned.Arguments, Confirmed: true}, nil
	}
	return probe.Describe(conn.Channel, q.name, planned.Arguments)
}

// needsConsumer reports whether the broker may delete the queue if it has no consumer.
func (q *queue) needsConsumer(found probe.Queue) bool {
	switch a := q.config.Adopted; {
	case found.Expires() || a != nil && a.KeepConsumer:
		return true
	case found.Confirmed || !q.config.foreign():
		return false
	}
	// A quorum queue cannot be auto-delete, and the chance that it expires is not worth its handovers.
	return found.Type != probe.Quorum || q.config.Order == nil && !q.layout.SingleActiveConsumer
}

// guardsLimit reports whether a message is to be taken from the queue before its delivery limit.
func (q *queue) guardsLimit(found probe.Queue) bool {
	_, _, deadLetters := found.DeadLetters()
	switch c := &q.config; {
	case !c.hasSideQueues():
		return false
	case c.Order != nil && q.layout.Declare == topology.VerifyOnly && c.counted():
		return false // that is how the user says that a policy has lifted it
	case !found.Confirmed:
		return c.limited()
	case deadLetters: // the limit deletes nothing, and may be what the queue's owner goes by
		return !found.HasOwnLimit() && (c.Adopted == nil || c.Order != nil)
	}
	return true
}

// hazardsOf names what the user is unlikely to expect of the queue, or the stream that err refuses.
func (q *queue) hazardsOf(vhost string, f facts, err error) (found []millrace.Hazard) {
	if conflict, ok := errtype.As[*topology.ConflictError](err); ok && conflict.Existing == existingStream {
		return []millrace.Hazard{{
			Kind: millrace.HazardQueueType, Severity: millrace.SeverityCritical, Queue: conflict.Queue,
			Text: fmt.Sprintf("queue %q is a stream, so nothing is consumed", conflict.Queue), Fix: wire.StreamFix,
		}}
	}
	if f.Type == probe.Quorum && f.Limit > 0 && !f.HasOwnLimit() && !q.config.counted() {
		found = append(found, millrace.Hazard{
			Kind: millrace.HazardDeliveryLimit, Severity: millrace.SeverityWarning,
			Text: fmt.Sprintf("queue %q is a quorum queue, though its Type is not Quorum, and unless a policy lifts its limit the broker drops a message "+
				"after %d redeliveries; Millrace moves or parks one before that, but other consumers do not", q.name, f.Limit),
			Fix: wire.DeliveryLimitPolicy(vhost, q.name) + ", and then set Queue.Type to Quorum and Declare to SideQueuesOnly",
		})
	}
	if a := q.config.Adopted; a != nil && a.Exclusive && f.Type == probe.Quorum && f.Arguments["x-single-active-consumer"] != true {
		found = append(found, millrace.Hazard{
			Kind: millrace.HazardQueueType, Severity: millrace.SeverityWarning,
			Text: fmt.Sprintf("queue %q is a quorum queue, which ignores Consume.Exclusive, so several replicas consume at once", q.name),
			Fix:  "declare it anew with x-single-active-consumer, or with x-queue-type classic",
		})
	}
	if f.AutoDelete && q.config.Adopted == nil {
		found = append(found, millrace.Hazard{
			Kind: millrace.HazardQueueType, Severity: millrace.SeverityWarning,
			Text: fmt.Sprintf("queue %q is auto-delete, so the broker deletes it with its messages when its last consumer stops or loses its connection", q.name),
			Fix:  "have its owner declare it without auto-delete",
		})
	}
	return found
}
