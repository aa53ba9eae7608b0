package choose

import (
	"fmt"
	"slices"
	"strings"

	"github.com/millrace-go/millrace/internal/match"
	"github.com/millrace-go/millrace/internal/survey"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// owner keeps a choice to the letters of one work queue.
//
// A shared dead-letter queue shows only those. A queue that is named for the work queue
// shows all that it has, as its owner must see what was imported or parked there by
// others; but it gives up their letters for deletion only if they were asked for.
type owner struct {
	work     string
	levels   []string
	shared   bool
	deleting bool
	named    map[string]bool // refs

	leftOut int
	others  census // the work queues of chosen letters that are not ours
	assumed int    // chosen letters that do not say where they failed
	routed  int    // chosen letters that name only an exchange
}

func newOwner(q *deadletter.Queue, t Terms) owner {
	if q.WorkQueue() == "" || t.AllQueues {
		return owner{}
	}
	o := owner{work: q.WorkQueue(), deleting: t.Deleting, named: map[string]bool{}}
	o.levels = levelsOf(o.work)
	// Naming even QUEUE.dlq is how one says that other services use it.
	named := q.Config().Queue.DeadLetter.Queue
	o.shared = named != "" && (named == o.work+".dlq" || !survey.IsPrivate(o.work, named))
	for _, ref := range slices.Concat(t.Refs, t.IDs) {
		o.named[match.Hex(ref)] = true
	}
	return o
}

func levelsOf(work string) (names []string) {
	for _, level := range (topology.Queue{Name: work, Priorities: true}).Levels() {
		names = append(names, level.Name)
	}
	return names
}

// admits is asked about the letters that match every term.
func (o *owner) admits(l deadletter.Letter) bool {
	to := l.Destination()
	l.Queue, l.QueueAssumed = QueueOf(l)
	switch {
	case o.work == "":
	case l.QueueAssumed && to.Exchange != "" && to.Key != o.work: // a replay would not take it for ours either
		if o.deleting && !o.named[l.Ref] {
			o.leftOut++
			return false
		}
		o.routed++
	case l.QueueAssumed && o.shared:
		o.assumed++
	case l.QueueAssumed || o.owns(l.Queue):
	case o.shared || o.deleting && !o.named[l.Ref]:
		o.leftOut++
		return false
	default:
		o.others.add(l.Queue)
	}
	return true
}

// owns takes in the retry queues, from which the broker may dead-letter too.
func (o *owner) owns(queue string) bool {
	return slices.ContainsFunc(o.levels, func(level string) bool { return queue == level || strings.HasPrefix(queue, level+".retry.") })
}

func (o *owner) remarks() (remarks []string) {
	if o.others.total > 0 {
		remarks = append(remarks, fmt.Sprintf("Includes %s that failed in other work queues than %s: %s.", letters(o.others.total), o.work, o.others.list()))
	}
	if o.routed > 0 {
		remarks = append(remarks, fmt.Sprintf("Includes %s of unknown origin that a replay sends through an exchange, and that may not belong to %s.", letters(o.routed), o.work))
	}
	if o.assumed > 0 {
		remarks = append(remarks, fmt.Sprintf("Includes %s of unknown origin, taken to belong to %s. In a shared queue that may be wrong.", letters(o.assumed), o.work))
	}
	return remarks
}
