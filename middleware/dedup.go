package middleware

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/nils"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/middleware/internal/outage"
)

const (
	claimTimeout = time.Minute     // for a store's answer, the wait for another copy included
	storeTimeout = 5 * time.Second // for a release, or for a commit unless the claim has a lease
	ackPatience  = 5 * time.Minute // for Watermill to publish a handler's output
)

// DedupConfig says which messages are the same, and how long they are remembered.
type DedupConfig struct {
	// Key names a message. If it returns "", or by default, the message's UUID
	// does; failing that, the SHA-256 of its body and of whatever else may tell it
	// from another: its headers, correlation id, type and routing key. An error
	// fails the attempt.
	Key func(*message.Message) (string, error)

	// NoBodyHash lets every message without a key or UUID through, for those
	// whose bodies may rightly repeat.
	NoBodyHash bool

	// Size is how many keys are remembered; the oldest go first. Default: 100,000.
	Size int

	// TTL is how long a key is remembered. Default: 1 hour.
	TTL time.Duration

	// OnDuplicate is called before a duplicate is acked, with what the handler
	// gave to [Remember], or nil. Default: none.
	OnDuplicate func(msg *message.Message, result []byte)

	// Store replaces the process's own memory, and with it Size and TTL.
	Store DedupStore
}

// DedupStore remembers the keys of messages that were handled.
type DedupStore interface {
	// Claim reserves key for the caller, or reports that it was committed. While
	// someone else has it reserved, Claim waits, until ctx ends. The claim
	// outlasts ctx.
	Claim(ctx context.Context, key string) (claim DedupClaim, duplicate bool, err error)

	// Result returns what key was committed with, or nil if that is no longer kept.
	Result(ctx context.Context, key string) ([]byte, error)
}

// DedupClaim is a reserved key. Exactly one of its methods is called, once.
type DedupClaim interface {
	// Commit records that the message was handled, with what the handler gave to
	// [Remember], or nil.
	Commit(ctx context.Context, result []byte) error
	// Release lets another copy of the message try.
	Release(ctx context.Context) error
}

// Dedup acks a message that this handler has already handled, without calling
// it. It reads Config.Dedup, where nil means the defaults.
//
// A key counts only once the handler has succeeded and its output is published.
// A copy that comes meanwhile waits to see. If the store fails, the message is
// retried and spends no attempt. Dedup leaves the context alone, and goes
// outside [Timeout].
func Dedup(c Config) (message.HandlerMiddleware, error) {
	d := &deduper{base: c.base()}
	d.outage = &outage.Status{Store: "the dedup store", Fix: "restore it; messages wait, and spend no attempts", Report: d.report}
	if c.Dedup != nil {
		d.DedupConfig = *c.Dedup
	}
	if err := cmp.Or(checkCount("Dedup.Size", d.Size), checkDuration("Dedup.TTL", d.TTL)); err != nil {
		return nil, err
	}
	switch {
	case d.Store == nil:
		d.Store = newMemoryStore(cmp.Or(d.Size, 100_000), cmp.Or(d.TTL, time.Hour))
	case nils.Is(d.Store):
		return nil, errors.New("middleware: Dedup.Store is a nil pointer: set it to a store, or leave it out")
	case d.Size != 0 || d.TTL != 0:
		return nil, errors.New("middleware: Dedup.Size and Dedup.TTL do not apply to a Store: set them on the store")
	}
	return d.forOwnQueue(d.handle), nil
}

type deduper struct {
	*base
	DedupConfig
	outage   *outage.Status
	awaiting sync.Map // from a *message.Message whose output is not yet published, to its func(handled bool)

	claimed sync.Map // the keys that it has claimed in a Store

	warnOfMarks sync.Once
}

func (d *deduper) handle(f *flight, msg *message.Message, next message.HandlerFunc) ([]*message.Message, error) {
	ctx := msg.Context()
	var room [2 * maxPlainKey]byte // most keys need no allocation
	key, err := d.keyOf(room[:0], f, msg)
	if err != nil {
		return nil, fmt.Errorf("finding the dedup key: %w", err)
	}
	if key == nil {
		return next(msg)
	}
	// If something further out runs the same message again, it must not wait for itself.
	d.settleAwaiting(f.msg, false)

	claim, duplicate, err := d.claim(ctx, key)
	if err == nil && duplicate {
		err = d.answerDuplicate(msg, string(key))
	}
	if err != nil {
		if _, local := d.Store.(*memoryStore); !local && ctx.Err() == nil {
			d.outage.Failed(f.control, err)
		}
		f.rest(ctx)
		return nil, delivery.ExcusedError{Err: fmt.Errorf("asking the dedup store: %w", err)}
	}
	d.outage.Worked()
	if duplicate || !f.screening() { // else it is looked up again when it has a permit
		d.report.Telemetry.Lookup(d.workQueue(f), d.handlerName(f), duplicate)
	}
	if duplicate {
		d.emit(f, millrace.Event{Kind: millrace.EventDuplicate})
		return nil, nil
	}

	handled, deferred := false, false
	defer func() { // so that a panic releases it too
		if !deferred {
			d.settle(f, claim, handled)
		}
	}()
	out, err := next(msg)
	handled = err == nil && !f.diverted.Load() && !chans.IsClosed(msg.Nacked()) && !timedOut(ctx)
	if deferred = handled && len(out) > 0; deferred {
		d.settleOnAck(f, claim)
	}
	return out, err
}

// reservation is a claim on either kind of store. One on the process's own memory
// is kept by value, which saves an allocation.
type reservation struct {
	local  memoryClaim
	remote DedupClaim
	key    string // if remote
}

func (d *deduper) claim(ctx context.Context, key []byte) (claim reservation, duplicate bool, err error) {
	if store, local := d.Store.(*memoryStore); local {
		claim.local, duplicate, err = store.claim(ctx, fingerprintOf(key))
		return claim, duplicate, err
	}
	name := string(key)
	free := func() bool { _, taken := d.claimed.Load(name); return !taken }
	if !free() {
		delivery.Yield(ctx, free) // the test kit cannot see a wait inside the store
	}
	ctx, cancel := context.WithTimeout(ctx, claimTimeout)
	defer cancel()
	err = protect(func() (err error) { claim.remote, duplicate, err = d.Store.Claim(ctx, name); return err })
	if err == nil && !duplicate {
		claim.key = name
		d.claimed.Store(name, nil)
	}
	return claim, duplicate, err
}

// settleOnAck is for output that is published further out. Its goroutine ends
// with the ack or nack that the router gives every message.
func (d *deduper) settleOnAck(f *flight, claim reservation) {
	settled := make(chan struct{})
	settle := func(handled bool) {
		d.settle(f, claim, handled)
		close(settled)
	}
	if _, taken := d.awaiting.LoadOrStore(f.msg, settle); taken {
		settle(false)
		return
	}
	go func() {
		select {
		case <-settled:
			return
		case <-f.msg.Acked():
		case <-f.msg.Nacked():
		case <-time.After(ackPatience):
		}
		d.settleAwaiting(f.msg, chans.IsClosed(f.msg.Acked()) && !f.diverted.Load())
	}()
}

func (d *deduper) settleAwaiting(msg *message.Message, handled bool) {
	found, _ := d.awaiting.LoadAndDelete(msg)
	if settle, ok := found.(func(bool)); ok {
		settle(handled)
	}
}

// settle only reports a failure: the worst outcome is a duplicate.
func (d *deduper) settle(f *flight, claim reservation, handled bool) {
	if claim.local.store != nil {
		if handled {
			claim.local.commit(f.now(), f.toRemember())
		} else {
			claim.local.release()
		}
		return
	}
	defer d.claimed.Delete(claim.key)
	limit := storeTimeout
	if leased, ok := claim.remote.(outage.Leased); ok && handled {
		limit += leased.CommitWithin()
	}
	// A shutdown does not end it: the work is done, and only this keeps it from being done again.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(f), limit)
	defer cancel()
	err := protect(func() error {
		if handled {
			return claim.remote.Commit(ctx, f.toRemember())
		}
		return claim.remote.Release(ctx)
	})
	if err == nil {
		return
	}
	effect := "its next attempt may have to wait"
	if handled {
		effect = "a later copy of the message will run again"
	}
	d.report.Log().Warn("millrace: the dedup store missed an outcome", "queue", d.workQueue(f), "message_id", wire.Clip(f.uuid, 256),
		"handled", handled, "effect", effect, "error", err)
	d.outage.Failed(f.control, fmt.Errorf("it missed an outcome, so %s: %w", effect, err))
}
