package health

import (
	"time"

	"github.com/millrace-go/millrace"
)

// Outbox is what a [Monitor] needs of an *outbox.Outbox.
type Outbox interface {
	Status() millrace.OutboxStatus
}

// checkOutbox fails neither probe: the messages are stored, and another process would fare no better.
func (m *Monitor) checkOutbox(r *Report, o millrace.OutboxStatus) {
	r.Outboxes = append(r.Outboxes, o)
	switch {
	case o.Trouble != "":
		r.add(CheckOutboxRelay, o.Name, Warning, "its relay is not sending: %s", o.Trouble)
	case o.ReadError != "":
		r.add(CheckOutboxRelay, o.Name, Warning, "its backlog is not known: %s", o.ReadError)
	case o.Failing > 0:
		r.add(CheckOutboxRelay, o.Name, Warning, "the broker has turned down %d messages: see last_error in millrace_outbox", o.Failing)
	}
	r.add(CheckOutboxBacklog, o.Name, m.config.OutboxBacklog.level(int(o.Backlog)), "%d messages have not been sent", o.Backlog)
	r.add(CheckOutboxAge, o.Name, m.config.OutboxAge.level(o.OldestAge), "a message has not been sent for %v", o.OldestAge.Round(time.Second))
}
