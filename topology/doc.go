// Package topology describes what lives on the broker, as plain data, and
// declares it.
//
// A [Queue] is a work queue together with its side queues:
//
//	exchange -> orders -> handler fails -> orders.retry.10s -+
//	              ^             |                            |
//	              |             +-> orders.dlq               |
//	              +------------------- TTL ------------------+
//
// The router declares its queues by itself. [Declare] does the same for a
// deploy step or a producer, [Builder] does it for watermill-amqp's own
// subscriber, and [Queue.Plan] lists what they would declare. Declaring twice
// is harmless, and nothing here ever deletes or unbinds.
package topology
