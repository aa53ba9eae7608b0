package machine

import (
	"slices"
	"time"
)

// noteRest is how long runs go unnoted after a note could not be written.
const noteRest = 30 * time.Second

// notes keeps the stored [Note] up to date, one write at a time. Whatever changes
// during a write shares the next.
type notes struct {
	*base
	writer string
	listed []*Delivery // those that run noted, or are suspicious; and some that no longer are

	outdated, writing bool
	waiting, sent     []func() // for the next write, and for the one under way
	brokenUntil       time.Time
}

func (n *notes) list(d *Delivery) {
	if !d.Place.listed {
		d.Place.listed, n.listed = true, append(n.listed, d)
	}
}

// update asks for a write, and calls then when that has ended, well or not. Messages
// must not wait for ever for a queue that takes no notes.
func (n *notes) update(then func()) {
	switch n.outdated = n.HasSuspects; {
	case then == nil:
	case !n.HasSuspects || n.now.Before(n.brokenUntil):
		then()
	default:
		n.waiting = append(n.waiting, then)
	}
}

// due reports whether a write is to begin.
func (n *notes) due() bool { return n.outdated && !n.writing && n.reached(n.brokenUntil) }

// entries are those of the listed deliveries.
func (n *notes) entries() (entries []Entry) {
	n.listed = slices.DeleteFunc(n.listed, func(d *Delivery) bool {
		d.Place.listed = !gone(d) && (d.Place.noted || d.mark.suspicious())
		return !d.Place.listed
	})
	for _, d := range n.listed {
		entries = append(entries, entryOf(d))
	}
	return entries
}

func (n *notes) write(c *Channel, entries []Entry, clean bool) {
	n.outdated, n.writing, n.sent, n.waiting = false, true, n.waiting, nil
	note := &Note{Version: NoteVersion, Writer: n.writer, At: n.now, Prefetch: n.Prefetch, Clean: clean, Messages: entries}
	n.do(Action{Kind: Write, Channel: c, Note: note})
}

func (n *notes) written(ok bool) {
	over := n.sent
	if n.writing, n.sent = false, nil; !ok {
		n.outdated, n.brokenUntil, over, n.waiting = true, n.after(noteRest), append(over, n.waiting...), nil
	}
	for _, then := range over {
		then()
	}
}

// drop is for a channel that has closed: the note is now the next consumer's to write.
func (n *notes) drop() {
	over := append(n.sent, n.waiting...)
	n.listed, n.sent, n.waiting = nil, nil, nil
	for _, then := range over {
		then()
	}
	n.outdated = false
}
