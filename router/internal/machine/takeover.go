package machine

import (
	"maps"
	"slices"
	"strings"
	"time"
)

// takeoverGrace is how long redeliveries wait after a consumer that did not hand
// over. If it has only lost its link, its cancelled handlers end meanwhile. And all
// that it had can arrive, to be put back in order.
const takeoverGrace = time.Second

// takeover holds back the deliveries of an ordered queue that another consumer has
// had, until it is known what that one had to say of them.
type takeover struct {
	*base
	notes *notes

	underWay   bool
	pending    []*Delivery // all that have arrived since it began, but for the limitGuard's
	reading    *Channel    // nil unless the note is awaited
	readBy     time.Time
	until      time.Time
	erasing    bool
	releasedAt time.Time

	trusted bool             // the last consumer handed over in good order, so no message can have killed it
	known   map[string]Entry // of messages that have not come yet
}

// begin is for a delivery that has come back.
func (t *takeover) begin(d *Delivery, first bool) {
	t.underWay, t.trusted, t.until = true, false, time.Time{}
	if !first {
		clear(t.known) // it is stale
	}
	if !t.HasSuspects {
		return
	}
	if t.reading, t.readBy = d.Channel, t.after(CopyTimeout); first {
		t.until = t.after(min(takeoverGrace, t.ConsumerTimeout/10))
	}
	t.do(Action{Kind: Read, Channel: d.Channel})
}

// stale reports whether what was read is of no use for a delivery that comes back now.
// On a queue that others consume too, one can come from any of them at any time.
func (t *takeover) stale() bool { return !t.SingleActive && t.now.Sub(t.releasedAt) > takeoverGrace }

// read takes the notes that count, the latest last.
func (t *takeover) read(c *Channel, notes []*Note) {
	if c != t.reading {
		return
	}
	if t.reading = nil; len(notes) == 0 {
		return
	}
	own := maps.Clone(t.known)
	for _, n := range notes {
		for _, e := range n.Messages {
			if kept, found := own[e.ID]; found && n.Writer == t.notes.writer { // that is newer
				t.known[e.ID] = kept
			} else {
				t.learn(n, e)
			}
		}
	}
	n := notes[len(notes)-1]
	if t.trusted = n.Clean; n.Clean {
		// If this consumer dies, the next must not take that note for its.
		t.erasing = true
		t.notes.update(func() { t.erasing = false })
	}
	if n.Clean && n.Prefetch == t.Prefetch {
		t.until = time.Time{}
	}
}

func (t *takeover) learn(n *Note, e Entry) {
	if e.Running && t.Tracing && !strings.HasPrefix(n.Writer, t.process.id+".") {
		before := e.mark()
		e.setMark(before.afterDeath(t.now))
		e.news = before.role == beside
	} else if e.Suspect != "" {
		e.setMark(e.mark().atRest())
	}
	// The writer's clock may be ahead.
	if latest := t.after(e.Due.Sub(n.At)); e.Due.After(latest) {
		e.Due = latest
	}
	if own := t.known[e.ID]; own.Last.After(e.Last) {
		e.Failed, e.First, e.Last, e.Due, e.Handlers = own.Failed, own.First, own.Last, own.Due, own.Handlers
	}
	e.Running, t.known[e.ID] = false, e
}

// release returns the pending deliveries once they need wait no longer.
func (t *takeover) release(sortable bool) (over []*Delivery) {
	if !t.underWay || t.reading != nil && !t.reached(t.readBy) || t.erasing || !t.reached(t.until) {
		return nil
	}
	// A quorum queue puts what comes back behind what came back before, so a consumer
	// that took only a part has shuffled it. The earlier have come back more often.
	if over, t.pending, t.underWay, t.reading, t.releasedAt = t.pending, nil, false, nil, t.now; sortable {
		slices.SortStableFunc(over, func(a, b *Delivery) int { return b.Place.returns - a.Place.returns })
	}
	return over
}

// recall gives d what is known of it.
func (t *takeover) recall(d *Delivery) {
	if !d.Raw.Redelivered && t.SingleActive || t.stale() { // all that came back are ahead of a new message
		clear(t.known)
	}
	if d.Place.returns > 0 && !t.trusted {
		d.mark.role = beside
	}
	if len(t.known) > 0 && d.Raw.Redelivered {
		id := noteID(d)
		if e, found := t.known[id]; found {
			delete(t.known, id)
			if e.apply(d, t.now); e.news {
				t.do(Action{Kind: Suspected, Delivery: d})
			}
		}
	}
	if !t.Tracing {
		d.mark = Mark{}
	} else if d.mark.suspicious() {
		t.notes.list(d)
	}
}

// expected are the entries of messages that have not come yet. After a crash only
// those of suspects matter.
func (t *takeover) expected(suspectsOnly bool) []Entry {
	return slices.DeleteFunc(slices.Collect(maps.Values(t.known)), func(e Entry) bool { return suspectsOnly && (e.Suspect == "" || !t.SingleActive) })
}

// end is for a channel that has closed. The process keeps what it knows, since it
// may be the next consumer too, and may have had no chance to write that down.
func (t *takeover) end(known []Entry) {
	t.pending, t.underWay, t.reading, t.trusted, t.known = nil, false, nil, false, map[string]Entry{}
	for _, e := range known {
		if e.Running = false; e.Suspect != "" {
			e.setMark(e.mark().atRest())
		}
		t.known[e.ID] = e
	}
}
