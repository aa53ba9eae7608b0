package machine

import (
	"time"

	"github.com/millrace-go/millrace/internal/delivery"
)

// Postpone comes before a run ends as [Postponed].
func (m *Machine) Postpone(d *Delivery, wait time.Duration, past delivery.History) {
	switch {
	case d.run.stage == idle:
	case d.Place == nil:
		d.Past, d.notBefore = &past, m.base.after(wait)
	default:
		d.Place.Past, d.notBefore = past, m.base.after(wait)
	}
}

// Abandoned reports that the handler of d's run goes on after its attempt. With an
// Order its key waits for the event that is returned; without one that is nil.
func (m *Machine) Abandoned(d *Delivery) (returned func(*Machine)) {
	if m.ordered == nil || d.run.stage == idle {
		return nil
	}
	release := m.ordered.lines.abandon(d)
	return func(*Machine) { release() }
}

// NoteRead reports the result of a [Read] for c: the last note, if there is one. Without
// a single active consumer it is the last of each recent writer, the latest last.
func (m *Machine) NoteRead(c *Channel, notes []*Note) { m.ordered.takeover.read(c, notes) }

// NoteWritten reports whether the broker confirmed a [Write].
func (m *Machine) NoteWritten(ok bool) {
	m.copies--
	m.ordered.notes.written(ok)
}
