package machine

import "github.com/millrace-go/millrace/router/internal/rate"

// Kind says what the driver is to do.
type Kind uint8

// Those that name a [Channel] are carried out on it in order. If one fails, the
// driver reports [Machine.Closed] instead of its result.
const (
	Open    Kind = iota // a channel for the suspects queue
	Consume             // replace the consumer by one with Window, or by none for 0; report Replied
	Ack                 // Tag, and with Multiple all below it
	Requeue             // Tag
	Reject              // Tag
	Sync                // wait until the broker has read what went before; report Replied
	Fetch               // one message from the suspects queue; report Fetched
	Close               // report Closed

	Run  // the Delivery's handler; report Finished
	Park // the Delivery, for Cause, in place of its handler; report Finished
	Copy // the Delivery with Mark, if any, to the suspects queue, or with ToWork to the work queue; report Copied

	Permit   // the Delivery's attempt to start
	Recall   // the Delivery's run, which waits for a permit or a batch; report Finished as Returned
	RunBatch // call the handler for the Batch; report BatchEnded
	Ask      // the granter for Count permits of Key; report Granted

	Read  // the notes queue; report NoteRead
	Write // the Note there; report NoteWritten

	Suspected // tell the user that a process died while the Delivery ran
	Dropped   // tell the user that the Delivery was acked ahead and did not succeed
	Blocked   // tell the user that the Delivery would have been parked for Cause, and holds up its key
	AtRisk    // tell the user that Cause can break the order on the Channel
)

// Action is one thing for the driver to do. Its [Kind] says which fields are set.
type Action struct {
	Kind     Kind
	Multiple bool
	ToWork   bool
	Overlap  bool // of a Consume: the new consumer starts before the old one ends
	Window   int
	Count    int
	Key      rate.Key
	Tag      uint64
	Channel  *Channel
	Delivery *Delivery
	Batch    *Batch
	Mark     *Mark
	Note     *Note
	Cause    error
}

// Outcome is how a [Run] or [Park] ended.
type Outcome uint8

// The outcomes.
const (
	Acked       Outcome = iota
	Rejected            // the broker is to dead-letter it
	Nacked              // it is to run again
	Returned            // it did not start, and goes back to the broker
	Interrupted         // it goes back while its handler still runs
	Postponed           // it is to run again as [Machine.Postpone] was told
	Declined            // it goes back to the broker at once, for another consumer; not with an Order
)

func (o Outcome) settles() bool { return o == Acked || o == Rejected }

// base is what all parts of one machine share.
type base struct {
	Config
	clock
	actions []Action
	process *Process
	load    load
	traits  []Traits // by source
}

// load is the deliveries that have not been answered, on all channels.
type load struct{ count, bytes int }

func (b *base) do(a Action) { b.actions = append(b.actions, a) }
