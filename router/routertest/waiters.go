package routertest

import (
	"cmp"
	"container/heap"

	"github.com/millrace-go/millrace/router/internal/rate"
)

// waiters is a throttle's index of one queue. It finds the first message that may
// start without looking again at all those whose keys have no permit.
type waiters struct {
	throttle *throttle

	open   itemHeap               // those to look at
	lines  map[rate.Key]*itemHeap // the others; such a key has an alarm, or an item in open
	listed map[*item]bool         // in either, though it may have left the queue since
}

func newWaiters(t *throttle, q *queue) *waiters {
	w := &waiters{throttle: t, lines: map[rate.Key]*itemHeap{}, listed: map[*item]bool{}}
	for it := range q.all() {
		w.add(it)
	}
	q.waiters[w] = struct{}{}
	return w
}

func (w *waiters) add(it *item) {
	if !w.listed[it] {
		w.listed[it] = true
		heap.Push(&w.open, it)
	}
}

// next returns the first item that the throttle admits, or nil.
func (w *waiters) next() *item {
	for len(w.open) > 0 {
		it := w.open[0]
		if it.isReady() {
			if w.throttle.feed.group.receive(it); w.throttle.admits(it) {
				return it
			}
		}
		heap.Pop(&w.open)
		key := w.throttle.rating(it).key
		if !it.isReady() {
			delete(w.listed, it)
			w.promote(key)
			continue
		}
		if w.lines[key] == nil {
			w.lines[key] = &itemHeap{}
		}
		heap.Push(w.lines[key], it)
	}
	return nil
}

// promote has the first item of key looked at again.
func (w *waiters) promote(key rate.Key) {
	line := w.lines[key]
	if line == nil {
		return
	}
	if heap.Push(&w.open, heap.Pop(line)); len(*line) == 0 {
		delete(w.lines, key)
	}
}

// itemHeap has the first in the queue's order on top.
type itemHeap []*item

func (h *itemHeap) Len() int      { return len(*h) }
func (h *itemHeap) Swap(i, j int) { (*h)[i], (*h)[j] = (*h)[j], (*h)[i] }

func (h *itemHeap) Less(i, j int) bool {
	a, b := (*h)[i], (*h)[j]
	return cmp.Or(cmp.Compare(b.priority, a.priority), cmp.Compare(a.arrival, b.arrival)) < 0
}

func (h *itemHeap) Push(x any) {
	it, _ := x.(*item)
	*h = append(*h, it)
}

func (h *itemHeap) Pop() any {
	last := len(*h) - 1
	it := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return it
}
