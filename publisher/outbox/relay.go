package outbox

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/pg"
	"github.com/millrace-go/millrace/internal/pgschema"
	"github.com/millrace-go/millrace/publisher"
)

const (
	dbTimeout   = time.Minute     // for what a batch does in the database
	finishGrace = 5 * time.Second // for the batch that a shutdown finds under way
)

// Relay sends stored messages through pub, whatever its Exchange, and deletes
// each once the broker has confirmed it. A crash in between sends it twice.
//
// Any number of relays may run; they share the rows. A message that the broker turns
// down, or does not confirm, stays with its error, and is tried again after a second,
// doubling to 5 minutes. Later ones of its ordering key wait for it, and all others pass
// it. Short of that, a transaction's messages without a key are sent in order too.
//
// Relay rides out outages of the database and the broker, and returns nil when ctx
// ends. It fails if pub is closed or its login refused, or the table is missing.
func (o *Outbox) Relay(ctx context.Context, pub *publisher.Publisher) error {
	if pub == nil {
		return errors.New("outbox: Relay's publisher is nil: give it one from publisher.New")
	}
	r := &relay{outbox: o, pub: pub, waker: waker{interval: o.config.Interval, woken: make(chan struct{}, 1)}}
	r.reset()
	defer o.monitor.count(&o.monitor.relays)()

	var helpers sync.WaitGroup
	defer helpers.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	helpers.Go(func() { o.Watch(ctx) })
	if !o.config.PollOnly {
		helpers.Go(func() { r.waker.listen(ctx, o) })
	}
	if err := r.run(ctx); err != nil {
		o.monitor.setTrouble(fmt.Errorf("the relay has stopped: %w", err))
		return fmt.Errorf("outbox: %w", err)
	}
	return nil
}

// source is one kind of work for a relay.
type source struct {
	*cursor
	// send takes rows that no other relay has, sends them, and records the outcomes.
	send func(ctx context.Context, b *batch, c *cursor) error
}

// relay is the state of one call of Relay.
type relay struct {
	outbox  *Outbox
	pub     *publisher.Publisher
	waker   waker
	scanner scanner
	unkeyed []source
	keyed   []source
	turn    int // sources take turns, so that none starves
}

// reset forgets all that was learnt of the database, which may be another server by now.
func (r *relay) reset() {
	r.scanner = scanner{name: r.outbox.config.Name}
	r.unkeyed = []source{{&cursor{span: newRows}, sendNew}, {&cursor{span: failedRows}, sendFailed}}
	r.keyed = []source{{&cursor{span: newPositions}, sendKeyed}, {&cursor{span: asideKeys}, sendAside}}
}

func (r *relay) run(ctx context.Context) error {
	for failures := 0; ctx.Err() == nil; {
		if trouble := r.brokerTrouble(); trouble != nil {
			r.outbox.monitor.setTrouble(trouble)
		}
		if err := r.pub.Ready(ctx); err != nil && ctx.Err() == nil {
			return err
		}
		ordered := r.scanner.ordered
		busy, unsent, err := r.round(ctx)
		if err != nil {
			r.reset()
		}
		switch err = errors.Join(err, unsent); {
		case ctx.Err() != nil:
		case pgschema.IsMissing(err) && !ordered:
			return pgschema.Explain(err)
		case err != nil:
			failures++
			r.outbox.monitor.setTrouble(err)
			r.outbox.report.Emit(millrace.Event{Kind: millrace.EventInterrupted, Queue: "millrace_outbox", Err: err})
			backoff.Sleep(ctx, backoff.Exponential(failures, backoff.Pause, 5*time.Second))
		default:
			failures = 0
			r.outbox.monitor.setTrouble(r.brokerTrouble())
			if busy || r.scanner.ordered && !ordered {
				r.waker.idleLooks = 0
			} else {
				r.waker.sleep(ctx)
			}
		}
	}
	return nil
}

func (r *relay) brokerTrouble() error {
	if state := r.pub.State(); state != millrace.Connected {
		return fmt.Errorf("the connection to the broker is %s", state)
	}
	return nil
}

// round is one transaction, which sends at most one batch and keeps its rows locked until
// their outcomes are recorded. unsent is why some were left as they were.
func (r *relay) round(life context.Context) (busy bool, unsent, err error) {
	if life.Err() != nil {
		return false, nil, nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(life), sendTimeout+dbTimeout)
	defer cancel()
	defer context.AfterFunc(life, func() { time.AfterFunc(finishGrace, cancel) })()

	sources := r.unkeyed
	if r.scanner.ordered {
		sources = append(sources[:len(sources):len(sources)], r.keyed...)
	}
	b := &batch{outbox: r.outbox, pub: r.pub, stopping: life.Done()}
	err = r.outbox.db.InTx(ctx, pg.ReadCommitted, func(tx *pg.Tx) error {
		b.tx = tx
		err := r.scanner.look(ctx, tx, column(sources, func(s source) *cursor { return s.cursor })...)
		for i := 0; i < len(sources) && err == nil && !b.busy; i++ {
			r.turn = (r.turn + 1) % len(sources)
			if s := sources[r.turn]; s.found {
				err = s.send(ctx, b, s.cursor)
			}
		}
		return err
	})
	return b.busy, b.unsent, err
}
