package report

import (
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/millrace-go/millrace"
)

// Observers are OnEvent functions that come and go. The list is read for every event,
// so a change makes a new one.
type Observers struct {
	Logger *slog.Logger // is told of their panics

	mu   sync.Mutex
	list atomic.Pointer[[]*func(millrace.Event)]
}

// Add has observer called until stop.
func (o *Observers) Add(observer func(millrace.Event)) (stop func()) {
	o.change(func(list []*func(millrace.Event)) []*func(millrace.Event) { return append(list, &observer) })
	return func() {
		o.change(func(list []*func(millrace.Event)) []*func(millrace.Event) {
			return slices.DeleteFunc(list, func(o *func(millrace.Event)) bool { return o == &observer })
		})
	}
}

func (o *Observers) change(edit func([]*func(millrace.Event)) []*func(millrace.Event)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	list := edit(slices.Clone(o.all()))
	o.list.Store(&list)
}

func (o *Observers) all() []*func(millrace.Event) {
	if list := o.list.Load(); list != nil {
		return *list
	}
	return nil
}

// Notify calls each.
func (o *Observers) Notify(e millrace.Event) {
	for _, observer := range o.all() {
		Reporter{Logger: o.Logger}.Hook("OnEvent", func() { (*observer)(e) })
	}
}
