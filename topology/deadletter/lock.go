package deadletter

import (
	"context"
	"fmt"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	lockPoll = 50 * time.Millisecond
	notePoll = 200 * time.Millisecond

	// maxTurns bounds a wait behind one holder after another, in units of Config.Patience.
	maxTurns = 6

	// handBack is the rise in ready messages that shows an unnamed holder's pass ending.
	handBack = 100
)

// haste tells when a pass, which has it in its context, gives up before its patience ends.
type haste func(*wait) bool

type hasteKey struct{}

func (q *Queue) lockName() string { return q.name + ".reader" }

// lock keeps two passes from sharing the messages between them. The broker
// deletes an exclusive queue with its connection, so a crash frees it. A pass
// that cannot have such a queue goes without, and another shows as another reader.
func (p *pass) lock() (locked bool, err error) {
	look, _ := p.ctx.Value(lookKey{}).(*look)
	if locked, err = p.awaitLock(look); err != nil || !locked && look == nil {
		return false, err
	}
	state, err := p.find(p.conn.Channel)
	if err == nil && look != nil {
		err = look.admit(state.Messages)
	}
	if err == nil && locked {
		p.beginTurn(state.Messages, look == nil) // who waits for a look gets a newer snapshot soon
	}
	return locked, err
}

func (p *pass) awaitLock(look *look) (locked bool, _ error) {
	if len(p.lockName()) > wire.MaxShortString {
		return false, nil
	}
	hasty, _ := p.ctx.Value(hasteKey{}).(haste)
	for w := (wait{pass: p, began: time.Now(), moved: time.Now()}); ; {
		p.watchdog.Reset(stuck)
		err := call(p.conn.Channel, func(ch *amqp.Channel) error {
			_, err := ch.QueueDeclare(p.lockName(), false, false, true, false, amqp.Table{"x-queue-type": "classic"})
			return err
		})
		switch code := codeOf(err); {
		case code == amqp.AccessRefused:
			return false, nil
		case code != amqp.ResourceLocked && code != amqp.NotFound:
			return err == nil, err
		}
		over := w.over()
		if w.observe(over) && look != nil && look.settle(&w) {
			return false, errSettled
		}
		if over && w.over() || hasty != nil && hasty(&w) { // a holder that has just changed renews the patience
			return false, fmt.Errorf("%w: %q is held by %v: try again when that has ended", ErrBusy, p.name, w.note.Holder)
		}
		if !backoff.Sleep(p.ctx, lockPoll) {
			return false, context.Cause(p.ctx)
		}
	}
}

// wait follows the holders that a pass waits behind. Patience starts again with
// each, so that readers who come together all get their turn.
type wait struct {
	pass *pass

	began, moved, observed time.Time

	note  note // the latest; zero while the holder is unnamed
	named bool // a note has been seen
	local bool // the holder is a pass of the same Queue
	deaf  bool // the account may not read notes
	ready int
}

// observe looks at the holder, if it is time to or the last chance.
func (w *wait) observe(last bool) bool {
	if !last && time.Since(w.observed) < notePoll {
		return false
	}
	p, first := w.pass, w.observed.IsZero()
	w.observed = time.Now()
	n := p.cache().note()
	if w.local = n != nil; n == nil && !w.deaf {
		var err error
		n, err = p.readNote(p.conn)
		if w.deaf = codeOf(err) == amqp.AccessRefused; codeOf(err) == amqp.NotFound && w.note.Turn != "" {
			n = &note{} // the last holder has cleared up
		}
	}
	if n != nil {
		// The first note to be seen may already be that of a later holder.
		if n.Turn != w.note.Turn && (w.named || n.Since.After(w.began)) {
			w.moved = time.Now()
		}
		w.named = true
		w.note = *n
	}
	if w.note.Turn == "" {
		state, _ := p.find(p.conn.Channel) // a failure shows in the next try for the lock
		if !first && state.Messages >= w.ready+handBack {
			w.moved = time.Now()
		}
		w.ready = state.Messages
	}
	return true
}

func (w *wait) over() bool {
	patience, waited := w.pass.config.Patience, time.Since(w.began)
	if w.note.Turn == "" && !w.deaf && waited < noteGrace/2 {
		return false // however short the patience, the error should name the holder
	}
	return time.Since(w.moved) > patience || waited/maxTurns > patience
}

// behindLongPass reports whether the lock is unlikely to be free in a moment.
func (w *wait) behindLongPass() bool {
	return w.note.Snapshot != "" || time.Since(w.began) > longPass || w.note.Who != "" && time.Since(w.note.Since) > longPass
}

// behindLongReplay leaves out other passes, which mostly end within the patience.
func (w *wait) behindLongReplay() bool { return w.note.Doing == "replaying" && w.behindLongPass() }

// unlock frees the lock for the caller's next pass. Closing the connection frees
// it too, but only some time after the broker has answered the close. While the
// pass's channel is open it may hold messages, so then the lock is left to that.
func (p *pass) unlock() {
	declared := p.endTurn()
	if !p.locked {
		return
	}
	remove := func(queue string) {
		p.watchdog.Reset(unlockTimeout)
		_ = call(p.conn.Channel, func(ch *amqp.Channel) error { // if this fails, the close or the queue's expiry does it
			_, err := ch.QueueDelete(queue, false, false, false)
			return err
		})
	}
	// First, because without the lock they could be the next holder's.
	for queue := range declared {
		remove(queue)
	}
	if p.channel == nil || p.channel.IsClosed() {
		remove(p.lockName())
	}
}
