package consume

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/router/internal/machine"
)

const (
	sweepEvery = 8      // writes
	maxSweep   = 10_000 // notes

	// Where several consumers write, the last notes of so many are kept. Readers hide
	// notes from each other, so each looks more than once.
	maxWriters  = 32
	sharedReads = 3
	readPause   = 50 * time.Millisecond
)

// notebook reads and writes an ordered queue's notes. A note is published like a
// dead letter, since a consumer's connection must never publish. Only one that a later
// note replaces is acked, so no crash leaves the queue without the last.
type notebook struct {
	queue    *queue
	writes   atomic.Uint64
	sweeping sync.Mutex
}

// read returns what [machine.Machine.NoteRead] takes.
func (n *notebook) read(conn *link.Conn) (notes []*machine.Note) {
	n.sweeping.Lock()
	defer n.sweeping.Unlock()
	notes, err := n.sweep(conn, true)
	for i := 1; i < sharedReads && n.queue.config.shared() && err == nil; i++ {
		time.Sleep(backoff.Jitter(readPause))
		var more []*machine.Note
		more, err = n.sweep(conn, true)
		notes = lastOfEach(append(notes, more...))
	}
	if err != nil && !conn.IsClosed() {
		n.queue.report.Log().Warn("millrace: the last consumer's note could not be read, so attempts start again", "queue", n.queue.name, "error", err)
	}
	return notes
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

// tidy follows a write, and now and then removes the notes that no longer count.
func (n *notebook) tidy(conn *link.Conn) {
	if n.writes.Add(1)%sweepEvery == 0 && n.sweeping.TryLock() {
		defer n.sweeping.Unlock()
		_, _ = n.sweep(conn, false) // the next takes what is left
	}
}

// sweep removes the notes that no longer count, and if asked returns the rest.
func (n *notebook) sweep(conn *link.Conn, wanted bool) ([]*machine.Note, error) {
	channel, err := conn.Channel()
	if err != nil {
		return nil, err
	}
	// Closing it puts the rest back.
	defer channel.Close()
	if n.queue.config.shared() {
		return keepLastOfEach(channel, n.queue.layout.NotesQueue())
	}
	return keepLast(channel, n.queue.layout.NotesQueue(), wanted)
}

// keepLast does not touch the last note unless that is wanted: the next consumer
// may be about to read it.
func keepLast(channel *amqp.Channel, queue string, wanted bool) ([]*machine.Note, error) {
	for range maxSweep {
		raw, found, err := channel.Get(queue, false)
		if err != nil || !found {
			return nil, err
		}
		if raw.MessageCount == 0 {
			note, err := parseNote(raw.Body)
			if err != nil {
				return nil, err
			}
			return []*machine.Note{note}, nil
		}
		if err := raw.Ack(false); err != nil || raw.MessageCount == 1 && !wanted {
			return nil, err
		}
	}
	return nil, nil
}

func keepLastOfEach(channel *amqp.Channel, queue string) (kept []*machine.Note, _ error) {
	tags := map[*machine.Note]uint64{}
	for range maxSweep {
		raw, found, err := channel.Get(queue, false)
		if err != nil || !found {
			return kept, err
		}
		note, err := parseNote(raw.Body)
		if tags[note] = raw.DeliveryTag; err == nil {
			kept = lastOfEach(append(kept, note))
		}
		for note, tag := range tags {
			if !slices.Contains(kept, note) {
				delete(tags, note)
				_ = channel.Ack(tag, false) // the next Get fails too
			}
		}
	}
	return kept, nil
}

// lastOfEach returns the last note of each of the latest writers, the latest last.
func lastOfEach(notes []*machine.Note) (last []*machine.Note) {
	slices.SortStableFunc(notes, func(a, b *machine.Note) int { return a.At.Compare(b.At) })
	for _, note := range slices.Backward(notes) {
		if len(last) < maxWriters && !slices.ContainsFunc(last, func(later *machine.Note) bool { return later.Writer == note.Writer }) {
			last = append(last, note)
		}
	}
	slices.Reverse(last)
	return last
}

func parseNote(body []byte) (*machine.Note, error) {
	var note machine.Note
	if err := json.Unmarshal(body, &note); err != nil {
		return nil, err
	}
	if note.Version != machine.NoteVersion {
		return nil, errors.New("it is of another version")
	}
	return &note, nil
}
