// Package publisher sends Watermill messages to RabbitMQ, and returns nil only
// for those that the broker confirmed and routed.
//
// A [Publisher] connects in the background and reconnects by itself. Meanwhile
// messages wait in a bounded [Buffer], and what was sent but not confirmed is
// sent again, so a message may arrive twice. Every message gets one outcome by
// its deadline: nil, or an [*Error] that says what became of it.
package publisher

// A message's way:
//
//	Publish -> submit -> buffer.add -> its exchange's queue -> lane -> channel
//	   ^                     |                                   |
//	   +------ Result <------+ deadline, context, Shutdown       |
//	              ^----------------------------------------------+ confirm, return, refusal
//
// The goroutines are the link's, one for each lane and at most one that
// declares. Any of them can be stuck in a write for as long as the broker does
// not read, so no deadline depends on them, and no lock is held across a call to
// the broker. Publisher.mu and buffer.mu are never held together; the link's lock
// may be taken under buffer.mu.
