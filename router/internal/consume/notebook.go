package consume

import (
	"context"
	"encoding/json"
	"sync"
	"sync/atomic"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/router/internal/machine"
)

const (
	sweepEvery = 8      // writes
	maxSweep   = 10_000 // notes
)

// notebook reads and writes an ordered queue's notes. A note is published like a
// dead letter, since a consumer's connection must never publish. The last one is
// never acked, so no crash leaves the queue without it.
type notebook struct {
	queue    *queue
	writes   atomic.Uint64
	sweeping sync.Mutex
}

// read returns nil if there is no note that it can read.
func (n *notebook) read(conn *link.Conn) *machine.Note {
	n.sweeping.Lock()
	defer n.sweeping.Unlock()
	body, err := n.sweep(conn, true)
	var note machine.Note
	if err == nil && body != nil {
		err = json.Unmarshal(body, &note)
	}
	if err != nil && !conn.IsClosed() {
		n.queue.report.Log().Warn("millrace: the last consumer's note could not be read, so attempts start again", "queue", n.queue.name, "error", err)
	}
	if err != nil || note.Version != machine.NoteVersion {
		return nil
	}
	return &note
}

func (n *notebook) write(aborted context.Context, note *machine.Note) error {
	body, err := json.Marshal(note)
	if err == nil {
		msg := message.NewMessage(watermill.NewUUID(), body)
		msg.Metadata[millrace.MetadataContentType] = "application/json"
		err = n.queue.send(aborted, n.queue.layout.NotesQueue(), msg)
	}
	if err != nil {
		n.queue.report.Log().Warn("millrace: a note for the next consumer could not be written, so a crash may not be traced", "queue", n.queue.name, "error", err)
	}
	return err
}

// tidy follows a write, and now and then removes the earlier notes.
func (n *notebook) tidy(conn *link.Conn) {
	if n.writes.Add(1)%sweepEvery == 0 && n.sweeping.TryLock() {
		defer n.sweeping.Unlock()
		_, _ = n.sweep(conn, false) // the next takes what is left
	}
}

// sweep removes all notes but the last, and if asked returns that.
func (n *notebook) sweep(conn *link.Conn, wantLast bool) (last []byte, _ error) {
	channel, err := conn.Channel()
	if err != nil {
		return nil, err
	}
	// Closing it puts the last one back.
	defer channel.Close()
	for range maxSweep {
		raw, found, err := channel.Get(n.queue.layout.NotesQueue(), false)
		if err != nil || !found || raw.MessageCount == 0 {
			return raw.Body, err
		}
		if err := raw.Ack(false); err != nil || raw.MessageCount == 1 && !wantLast {
			return nil, err
		}
	}
	return nil, nil
}
