package machine

import (
	"container/heap"
	"time"

	"github.com/millrace-go/millrace/router/internal/rate"
)

// alarms has at most one time for each key.
type alarms struct {
	at      map[rate.Key]time.Time
	entries alarmHeap // may have times that an earlier one has replaced
}

// set keeps the earlier of t and the time that key has.
func (a *alarms) set(key rate.Key, t time.Time) {
	if old, isSet := a.at[key]; isSet && !t.Before(old) {
		return
	}
	if a.at == nil {
		a.at = map[rate.Key]time.Time{}
	}
	a.at[key] = t
	heap.Push(&a.entries, alarm{key, t})
}

// ring calls due for each key whose time has come, and clears that time.
func (a *alarms) ring(c *clock, due func(rate.Key)) {
	for len(a.entries) > 0 && c.reached(a.entries[0].at) {
		if first, _ := heap.Pop(&a.entries).(alarm); a.at[first.key].Equal(first.at) {
			delete(a.at, first.key)
			due(first.key)
		}
	}
}

type alarm struct {
	key rate.Key
	at  time.Time
}

type alarmHeap []alarm

func (h *alarmHeap) Len() int           { return len(*h) }
func (h *alarmHeap) Less(i, j int) bool { return (*h)[i].at.Before((*h)[j].at) }
func (h *alarmHeap) Swap(i, j int)      { (*h)[i], (*h)[j] = (*h)[j], (*h)[i] }

func (h *alarmHeap) Push(x any) {
	a, _ := x.(alarm)
	*h = append(*h, a)
}

func (h *alarmHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
