package machine

// Unknown is a figure of a [Look] that the broker did not give.
const Unknown = -1

// Look is what the broker says of a source's queues when it is asked.
type Look struct {
	Messages, Consumers int // of the work queue
	Suspects            int
}

// watcher draws conclusions from looks. A quorum queue whose leader is slow
// reports no messages and no consumers, so those two zeros prove nothing.
type watcher struct {
	ready      bool // the work queue had messages
	unattended int  // looks in a row that found messages, and no consumer where ours should be
	stranded   int  // looks in a row that found suspects, and nothing to wake an active consumer
}

func (w *watcher) opened() { w.unattended = 0 }

func (w *watcher) note(l Look, consuming, standby bool) {
	w.ready = l.Messages > 0
	if w.unattended++; !consuming || !w.ready || l.Consumers != 0 {
		w.unattended = 0
	}
	if w.stranded++; !standby || l.Messages != 0 || l.Suspects <= 0 {
		w.stranded = 0
	}
}

// Looked reports a look: one before each Opened, and more while the channel is
// open. If the broker has forgotten the consumer, the driver is to close the channel.
func (m *Machine) Looked(source int, l Look) (forgotten bool) {
	if m.done {
		return false
	}
	s, w := m.sources[source], &m.watchers[source]
	w.note(l, s.consumer().size > 0 && !s.consumer().changing, s.standby())
	s.looked(l, w.stranded >= 2)
	return w.unattended >= 2 // once may be a consumer that was just being replaced
}
