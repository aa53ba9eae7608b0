package routertest

import (
	"cmp"
	"slices"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/router/internal/machine"
)

// keys keeps a feed's order. The followers of a key that waits stay in the queue, and
// count against the prefetch as if they had left it.
type keys struct {
	abandoned []string // the key of each such handler
	probes    int
}

// keyOf reports false for a message that has no order.
func keyOf(f *feed, it *item) (string, bool) {
	order := f.config.Order
	if order == nil || order.Key == nil {
		return "", order != nil
	}
	if it.key == nil {
		key := order.KeyOf(read(it.raw))
		it.key = &key
	}
	return it.key.Name, it.key.Name != ""
}

// prefetched are the ready messages that a consumer would have.
func prefetched(f *feed, q *queue) []*item {
	return q.ready[:min(len(q.ready), max(f.config.Prefetch-len(f.unsettled), 0))]
}

// next returns the place in q of the message that is to start, or -1.
func (k *keys) next(f *feed, q *queue) int {
	taken := map[string]bool{}
	for _, key := range k.abandoned {
		taken[key] = true
	}
	for _, p := range f.unsettled {
		if key, ordered := keyOf(f, p.item); ordered {
			taken[key] = true
		}
	}
	best := -1
	for i, it := range prefetched(f, q) {
		key, ordered := keyOf(f, it)
		if ordered && taken[key] {
			continue
		}
		if it.probed == 0 || f.suspendedUntil.IsZero() {
			return i
		}
		if taken[key] = true; best < 0 || it.probed < q.ready[best].probed { // a breaker tries the keys in turn
			best = i
		}
	}
	return best
}

// orderOf is for a message that has just been taken from q.
func (k *keys) orderOf(f *feed, q *queue, it *item) delivery.Order {
	order := f.config.Order
	if order == nil {
		return delivery.Order{}
	}
	if !f.suspendedUntil.IsZero() {
		k.probes++
		it.probed = k.probes
	}
	key, ordered := keyOf(f, it)
	others := slices.ContainsFunc(prefetched(f, q), func(other *item) bool { theirs, _ := keyOf(f, other); return theirs != key })
	sole := ordered && len(q.ready) > 0 && !others && len(f.unsettled) == 1
	return delivery.Order{Kept: true, Block: order.Block && (it.key == nil || it.key.Err == nil), Key: key, Sole: sole}
}

func (k *keys) status(f *feed) *millrace.OrderStatus {
	if f.config.Order == nil {
		return nil
	}
	var items []*item
	for _, p := range f.unsettled {
		items = append(items, p.item)
	}
	var lines []machine.KeyStatus
	index := map[string]int{}
	for _, it := range append(items, prefetched(f, f.levels[0])...) {
		key, ordered := keyOf(f, it)
		if _, seen := index[key]; !seen || !ordered {
			index[key], lines = len(lines), append(lines, machine.KeyStatus{Key: key})
		}
		line := &lines[index[key]]
		if line.Messages++; !it.since.IsZero() { // by the real clock, as a monitor reads that
			line.Since = cmp.Or(line.Since, time.Now().Add(it.since.Sub(f.group.now)))
		}
	}
	return machine.Summarize(slices.Values(lines), f.config.Prefetch)
}
