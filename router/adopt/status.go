package adopt

import (
	"slices"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/router"
)

// Status is a snapshot, as a router's. With [Kit.OnEvent] it lets package health watch
// the kit. The kit is running while a subscription is, or, in a service with no
// handlers, while a publisher is open.
func (k *Kit) Status() router.Status {
	senders := k.senders.all()
	status := router.Status{Closed: k.consumers.isClosed(), Publisher: millrace.Connected, Hazards: k.examiner.hazards()}
	for _, s := range senders {
		if state := s.State(); state != millrace.Connected {
			status.Publisher = state
		}
		status.Hazards = append(status.Hazards, s.Hazards()...)
	}
	for _, s := range k.subscriptions.all() {
		if !s.temporary {
			consumer := s.server.Status()
			consumer.Hazards = slices.DeleteFunc(consumer.Hazards, func(h millrace.Hazard) bool { return k.examiner.supersedes(s, h) })
			status.Consumers = append(status.Consumers, consumer)
		}
		status.Running = status.Running || s.ctx.Err() == nil
	}
	onlyPublishes := len(senders) > 0 && k.unused.Load() == 0 && !k.subscriptions.wereRouted()
	status.Running = k.closing.Err() == nil && (status.Running || onlyPublishes)
	return status
}

// OnEvent is [Config.OnEvent] for a kit that exists already. It lasts until stop.
func (k *Kit) OnEvent(observer func(millrace.Event)) (stop func()) {
	return k.observers.Add(observer)
}
