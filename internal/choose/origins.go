package choose

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/millrace-go/millrace/topology/deadletter"
)

// Origin is a work queue, and how many letters failed in it.
type Origin struct {
	Queue string
	Count int
}

// Origins counts letters by the work queue in which they failed. Its zero value is ready.
type Origins struct {
	// Other counts those that do not say where they failed, or that came after 1,000 queues.
	Other int

	counts map[string]int
}

// QueueOf returns the queue that a letter belongs to: for a delayed message, the one that it was bound for.
func QueueOf(l deadletter.Letter) (queue string, isAssumed bool) {
	if to := l.Destination(); l.QueueAssumed && to.Exchange == "" && to.Key != l.Queue {
		return to.Key, false
	}
	return l.Queue, l.QueueAssumed
}

// Add counts l.
func (o *Origins) Add(l deadletter.Letter) {
	l.Queue, l.QueueAssumed = QueueOf(l)
	switch {
	case l.QueueAssumed || l.Queue == "" || o.counts[l.Queue] == 0 && len(o.counts) >= countedValues:
		o.Other++
	case o.counts == nil:
		o.counts = map[string]int{l.Queue: 1}
	default:
		o.counts[l.Queue]++
	}
}

// WorkQueueOf goes from a retry queue to its work queue, and from a priority level
// too if that is work, or has letters of its own.
func (o *Origins) WorkQueueOf(queue, work string) string {
	if work != "" && (&owner{levels: levelsOf(work)}).owns(queue) {
		return work
	}
	if level, _, isRetry := strings.Cut(queue, ".retry."); isRetry && level != "" {
		queue = level
	}
	if dot := strings.LastIndexByte(queue, '.'); dot > 0 && o.counts[queue[:dot]] > 0 && slices.Contains(levelsOf(queue[:dot]), queue) {
		return queue[:dot]
	}
	return queue
}

// List returns the largest first. work is the work queue that was named, or "".
func (o *Origins) List(work string) (list []Origin) {
	counts := map[string]int{}
	for queue, n := range o.counts {
		counts[o.WorkQueueOf(queue, work)] += n
	}
	for _, queue := range slices.Sorted(maps.Keys(counts)) {
		list = append(list, Origin{queue, counts[queue]})
	}
	slices.SortStableFunc(list, func(a, b Origin) int { return cmp.Compare(b.Count, a.Count) })
	return list
}
