// Package machine makes a consumer's decisions: what to fetch, run, ack, hand
// back or suspect. It has no goroutine, socket or clock. A driver tells a
// [Machine] the time and what has happened, calls [Machine.Step], and carries out
// the actions that it returns. Package consume is the driver for RabbitMQ, and
// package simulation is another.
//
// Each part owns its state, and uses only those above it:
//
//	clock, Action, Config   the time, the output and the settings
//	acks                    which answers are due, and which can share a frame
//	Traits                  what a source's queue is really like
//	pace, window            the prefetch that the broker is given
//	scheduler               which priority level or shard gets the next worker
//	intake                  paused, suspended or stopping
//	Mark                    what a suspect's headers say about it
//	Process                 what all machines of a process share: the gate, the desk and the repeats
//	Channel, Delivery       one AMQP channel, and one message on it
//	runner                  the deliveries that are being handled
//	gatherer                with a Batching: the runs that wait for their batch
//	alarms, asks, supply    with a Rate: the permits, from buckets or from a granter
//	lead, throttle          how early a run must start; which run gets a permit
//	waiters                 the deliveries that wait for one
//	backlog                 the deliveries that wait for a worker
//	bidder                  the suspects that wait to run alone
//	mover, suspects, turn   crash tracing: setting aside, fetching, running alone
//	tracer                  those three together
//	rescuer                 setting aside what the broker's delivery limit would drop
//	keeper                  a consumer for a queue that is deleted without one
//	plainSource             one queue on one broker
//	lines                   with an Order: the deliveries of each key
//	Note, notes             what one consumer of an ordered queue tells the next
//	company                 the other consumers of an ordered queue
//	arrivals, takeover      what comes from the broker, and from the last consumer
//	limitGuard              parking what the broker's delivery limit would drop
//	orderedTurn, handover   running alone in place; when to give the queue up
//	orderedSource           one ordered queue
//	rated, limiter          the sources, the throttle and its supply together
//	Machine                 the sources that share a pool of workers
package machine
