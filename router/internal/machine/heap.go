package machine

import "container/heap"

// deliveryHeap is a [heap.Interface] whose first comes before all others.
type deliveryHeap struct {
	items  []*Delivery
	before func(a, b *Delivery) bool
}

func (h *deliveryHeap) first() *Delivery { return h.items[0] }
func (h *deliveryHeap) push(d *Delivery) { heap.Push(h, d) }

func (h *deliveryHeap) pop() *Delivery {
	d, _ := heap.Pop(h).(*Delivery)
	return d
}

func (h *deliveryHeap) Len() int           { return len(h.items) }
func (h *deliveryHeap) Less(i, j int) bool { return h.before(h.items[i], h.items[j]) }
func (h *deliveryHeap) Swap(i, j int)      { h.items[i], h.items[j] = h.items[j], h.items[i] }

func (h *deliveryHeap) Push(x any) {
	d, _ := x.(*Delivery)
	h.items = append(h.items, d)
}

func (h *deliveryHeap) Pop() any {
	last := len(h.items) - 1
	d := h.items[last]
	h.items[last], h.items = nil, h.items[:last]
	return d
}
