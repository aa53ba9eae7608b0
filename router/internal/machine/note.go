package machine

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"hash/fnv"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/wire"
)

// NoteVersion is that of the stored form of a [Note].
const NoteVersion = 1

// Note is what the consumer of an ordered queue tells the next one. Its messages
// cannot leave the queue to have their headers changed. Only a writer's last note counts,
// and the order depends on none: without it, attempts start again.
type Note struct {
	Version  int       `json:"version"`
	Writer   string    `json:"writer"`
	At       time.Time `json:"at"`
	Prefetch int       `json:"prefetch"`
	Clean    bool      `json:"clean,omitempty"` // it has handed over in good order
	Messages []Entry   `json:"messages,omitempty"`
}

// Entry is what a [Note] says of one message.
type Entry struct {
	ID string `json:"id"`

	Running bool   `json:"running,omitempty"`
	Suspect string `json:"suspect,omitempty"` // as in the header
	Deaths  int    `json:"deaths,omitempty"`

	Failed   int       `json:"failed,omitempty"`
	First    time.Time `json:"first_failure,omitzero"`
	Last     time.Time `json:"last_failure,omitzero"`
	Due      time.Time `json:"due,omitzero"`
	Handlers string    `json:"handlers,omitempty"`

	news bool // the user has not been told that it is suspected
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// noteID is the same in every process and release. A replay is another message.
func noteID(d *Delivery) string {
	h := fnv.New64a()
	_, _ = fmt.Fprintf(h, "%q%q%q", idOf(&d.Raw), d.Place.Key.Name, wire.Text(d.Raw.Headers[millrace.HeaderReplayCount])) // never fails
	return fmt.Sprintf("%016x%08x", h.Sum64(), crc32.Checksum(d.Raw.Body, castagnoli))
}

// suspicious reports whether a process has died while the message ran.
func (m Mark) suspicious() bool { return m.strikes > 0 || m.deaths > 0 }

func entryOf(d *Delivery) Entry {
	p := d.Place
	if p.id == "" {
		p.id = noteID(d)
	}
	e := Entry{ID: p.id, Running: p.noted, Failed: p.Past.Failed, First: p.Past.First, Last: p.Past.Last, Handlers: p.Past.Handlers}
	if !e.Last.IsZero() {
		e.Due = d.notBefore
	}
	if p.noted || d.mark.suspicious() {
		e.setMark(d.mark)
	}
	return e
}

func (e *Entry) mark() Mark { return parseMark(e.Suspect, min(max(e.Deaths, 0), wire.MaxCount)) }

func (e *Entry) setMark(m Mark) { e.Suspect, e.Deaths = m.text(), m.deaths }

// apply gives d the past that e tells of.
func (e *Entry) apply(d *Delivery, now time.Time) {
	if e.Suspect != "" {
		d.mark = e.mark()
	}
	p := d.Place
	if !e.Last.IsZero() {
		p.Past = delivery.History{Failed: min(max(e.Failed, 0), wire.MaxCount), First: cmp.Or(e.First, e.Last), Last: e.Last, Handlers: e.Handlers}
		d.notBefore = e.Due
	}
	if p.since = cmp.Or(p.Past.First, d.mark.since); p.since.After(now) {
		p.since = now
	}
}
