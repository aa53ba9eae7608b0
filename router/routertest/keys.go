package routertest

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/router/internal/machine"
)

// keys keeps a feed's order. The followers of a key that waits stay in the queue, and
// count against the prefetch as if they had left it.
type keys struct{ probes int }

// line is one key of an ordered queue. All its consumers share it, so none
// passes a message that another still has.
type line struct {
	taken int // by unsettled parcels and abandoned handlers
	scan  int // the last that has seen its head
}

// lineOf returns nil for a message that has no order.
func lineOf(f *feed, it *item) *line {
	order := f.config.Order
	if order == nil {
		return nil
	}
	if it.key == nil {
		it.key = &machine.Key{}
		if order.Key != nil {
			*it.key = order.KeyOf(read(it.raw))
		}
		if lines, name := f.levels[0].lines, it.key.Name; name != "" || order.Key == nil {
			if lines[name] == nil {
				lines[name] = &line{}
			}
			it.line = lines[name]
		}
	}
	return it.line
}

// keyOf reports false for a message that has no order.
func keyOf(f *feed, it *item) (string, bool) {
	if lineOf(f, it) == nil {
		return "", false
	}
	return it.key.Name, true
}

// hold keeps the followers of it waiting until free is called.
func (k *keys) hold(f *feed, it *item) (free func()) {
	l := lineOf(f, it)
	if l == nil {
		return func() {}
	}
	l.taken++
	return func() { l.taken-- }
}

// prefetched yields the ready messages that a consumer would have.
func prefetched(f *feed, q *queue) iter.Seq[*item] {
	return func(yield func(*item) bool) {
		room := f.config.Prefetch - len(f.unsettled)
		for it := range q.all() {
			if room--; room < 0 {
				return
			}
			if f.group.receive(it); !yield(it) {
				return
			}
		}
	}
}

// heads yields those of them that wait for no other message.
func (k *keys) heads(f *feed, q *queue) iter.Seq[*item] {
	return func(yield func(*item) bool) {
		q.scans++
		for it := range prefetched(f, q) {
			if l := lineOf(f, it); l != nil {
				if l.taken > 0 || l.scan == q.scans {
					continue
				}
				l.scan = q.scans
			}
			if !yield(it) {
				return
			}
		}
	}
}

// next returns the message that is to start, or nil.
func (k *keys) next(f *feed, q *queue) (best *item) {
	for it := range k.heads(f, q) {
		switch {
		case !f.throttle.admits(it):
		case it.probed == 0 || f.suspendedUntil.IsZero():
			return it
		case best == nil || it.probed < best.probed: // a breaker tries the keys in turn
			best = it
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
	sole := ordered && q.ready.Len() > 0 && len(f.unsettled) == 1
	for other := range prefetched(f, q) {
		if theirs, _ := keyOf(f, other); !sole || theirs != key {
			sole = false
			break
		}
	}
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
	for _, it := range slices.AppendSeq(items, prefetched(f, f.levels[0])) {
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
