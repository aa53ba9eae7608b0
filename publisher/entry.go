package publisher

import (
	"container/list"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/adoption"
	"github.com/millrace-go/millrace/topology"
)

// entry is one message, from the call to its outcome.
type entry struct {
	// Fixed before the entry is in the buffer.
	id            string
	exchange, key string
	exact         bool                  // from PublishTo or PublishAfter
	shard         string                // the one that it goes to first
	pinned        bool                  // and to no other
	optional      bool                  // it is mandatory only so that other shards can be tried
	route         string                // if not its exchange's
	declare       topology.ExchangeKind // if its exchange is declared on first use
	format        *adoption.Format      // nil for Millrace's own
	mandatory     bool
	async         bool // once in its queue, it outlives the caller's context
	mixed         bool // it is one of a batch that may have several keys
	size          int64
	deadline      time.Time
	tooLate       error // the cause to give at the deadline
	result        *Result
	delay         time.Duration // as it was asked for
	due           time.Time     // zero unless it is delayed
	delayed       *delayed      // then exchange is the ladder's

	// The caller's until the entry is in a queue, then the lane's.
	publishing  amqp.Publishing
	suspicion   suspicion
	returnedBy  []*lane
	strikes     int
	resent      bool   // after a nack, though other queues may have taken it
	lastWaiting uint64 // the number of the newest entry when it was taken

	// Guarded by buffer.mu.
	heapIndex int
	queue     *queue
	number    uint64        // counts up as entries are put in a queue
	place     *list.Element // in queue, while it waits there
	hasRoom   bool
	loan      *usage // if that is in the reserve
	inFlight  bool   // a lane has taken it and not given it back
	sent      bool   // a lane has taken it at some time
	answered  bool
	unwatch   func() bool   // detaches it from the caller's context
	inLine    *list.Element // while it waits for room
	called    chan struct{} // closed when that wait ends
}

// destination is the exchange that the caller named.
func (e *entry) destination() string {
	if e.delayed != nil {
		return e.delayed.to.exchange
	}
	return e.exchange
}

// copies reports whether other queues may have taken e though one has refused it.
func (e *entry) copies() bool {
	return e.fansOut() || e.publishing.Headers["CC"] != nil || e.publishing.Headers["BCC"] != nil
}

// resolve tells the caller. It is called once; a nil outcome is success.
func (e *entry) resolve(outcome, cause error) {
	if outcome != nil {
		e.result.err = &Error{Outcome: outcome, Exchange: e.destination(), Key: e.key, MessageID: e.id, Cause: cause}
	}
	close(e.result.done)
}

// byDeadline is a [container/heap] with the earliest deadline first.
type byDeadline []*entry

func (h *byDeadline) Len() int           { return len(*h) }
func (h *byDeadline) Less(i, j int) bool { return (*h)[i].deadline.Before((*h)[j].deadline) }

func (h *byDeadline) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].heapIndex, s[j].heapIndex = i, j
}

func (h *byDeadline) Push(item any) {
	e, _ := item.(*entry)
	e.heapIndex = len(*h)
	*h = append(*h, e)
}

func (h *byDeadline) Pop() any {
	s, last := *h, len(*h)-1
	e := s[last]
	s[last] = nil
	*h = s[:last]
	return e
}
