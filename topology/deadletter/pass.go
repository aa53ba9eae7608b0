package deadletter

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
)

const (
	quiet       = time.Second      // without a delivery, after which the broker is asked whether any is left
	stuck       = time.Minute      // the longest that the broker may take over one step
	tidyTimeout = 30 * time.Second // for handing back, once the caller has given up

	unlockTimeout = 2 * time.Second // after which cutting the connection frees the lock
)

// pass is one trip through the queue, on a connection of its own.
type pass struct {
	Pass
	*Queue
	ctx    context.Context
	doing  string
	filter Filter

	conn     *link.Conn
	channel  *amqp.Channel
	watchdog *time.Timer
	locked   bool
	turn     turn

	guard    *guard
	reported time.Time

	beforeWindow func() error // if set, each calls it before it takes more letters
}

func (q *Queue) runOn(ctx context.Context, doing string, f Filter, use func(*pass) error) (_ Pass, err error) {
	p := &pass{Queue: q, ctx: ctx, doing: doing, filter: f, reported: time.Now()}
	if p.conn, err = q.dial(ctx); err != nil {
		return Pass{}, err
	}
	defer p.conn.Close()
	p.watchdog = time.AfterFunc(stuck, p.conn.Abort)
	defer p.watchdog.Stop()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(tidyTimeout, p.conn.Abort) })()
	defer p.unlock()
	defer func() {
		if p.guard != nil {
			p.guard.close()
		}
	}()

	if err := p.begin(); err != nil {
		return Pass{}, err
	}
	err = p.end(use(p))
	return p.Pass, err
}

// end hands back what stays, and adds what went wrong with that to err.
func (p *pass) end(err error) error {
	p.awaitToken()
	var tidy error
	p.Vanished, tidy = p.guard.end()
	p.Copied, p.OtherReaders = p.guard.copied, p.OtherReaders || p.guard.windows.short
	if errors.Is(tidy, ErrVanished) {
		err = errors.Join(err, tidy)
	} else if tidy != nil && (err == nil || p.ctx.Err() != nil) {
		err = errors.Join(err, fmt.Errorf("deadletter: handing back to %q, whose order may have changed: %w", p.name, tidy))
	}
	if p.Vanished > 0 {
		p.config.Logger.Warn("millrace: dead letters vanished during a pass: a TTL or length limit removed them, or a consumer took them", "queue", p.name, "count", p.Vanished)
	}
	if lost, is := errtype.As[*VanishedError](err); is {
		p.Vanished += lost.Count
	}
	if p.OtherReaders {
		p.config.Logger.Warn("millrace: another reader holds part of the queue, which this pass did not see", "queue", p.name)
	}
	return err
}

func (q *Queue) dial(ctx context.Context) (*link.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, q.config.Patience)
	defer cancel()
	conn, err := link.Dial(ctx, q.config.Connection)
	if err != nil {
		return nil, fmt.Errorf("deadletter: %w", err)
	}
	return conn, nil
}

// each calls visit for the letters that the filter chooses.
func (p *pass) each(visit func(*Letter) error) error {
	for {
		if p.beforeWindow != nil {
			if err := p.beforeWindow(); err != nil {
				return err
			}
		}
		batch, err := p.next()
		if err == nil && len(batch) == 0 {
			batch = p.guard.setAside()
			p.Total += len(batch)
		}
		if err != nil || len(batch) == 0 {
			return err
		}
		for _, t := range batch {
			if err := context.Cause(p.ctx); err != nil {
				return err
			}
			p.Seen++
			if l := p.read(t); p.filter.matches(l) {
				p.Matched++
				p.chose(l)
				if err := visit(l); err != nil {
					return err
				}
			}
			if p.report(); p.Matched == p.filter.Limit && p.Matched > 0 {
				return nil
			}
		}
	}
}

func (p *pass) read(t taken) *Letter {
	l := p.readLetter(t.Delivery)
	if l.Shard = p.shard; p.guard.limit.least < noLimit {
		l.Message.Payload = bytes.Clone(l.Message.Payload) // the visitor may change it, and t may yet be copied
	}
	return l
}

func (p *pass) report() {
	if p.config.OnProgress != nil && time.Since(p.reported) > 200*time.Millisecond {
		p.reported = time.Now()
		p.config.OnProgress(p.Pass)
	}
}

// next takes a window. The watchdog is for the broker, so it does not run afterwards.
func (p *pass) next() ([]taken, error) {
	p.awaitToken()
	defer p.watchdog.Stop()
	return p.guard.next()
}

// awaitToken treats an identity provider that is down like a broker that is.
func (p *pass) awaitToken() {
	ctx, cancel := context.WithTimeout(p.ctx, p.config.Patience)
	defer cancel()
	p.watchdog.Stop()
	p.conn.AwaitToken(ctx)
	p.watchdog.Reset(stuck)
}

// remove takes the tag of the letter that is being visited, or of a reserved one.
func (p *pass) remove(tag uint64) error {
	p.watchdog.Reset(stuck)
	defer p.watchdog.Stop()
	if err := p.guard.remove(tag); err != nil {
		return fmt.Errorf("deadletter: removing from %q: %w", p.name, err)
	}
	p.Removed++
	p.removed(tag)
	return nil
}

// reserve lets the caller remove l after its visit, until release.
func (p *pass) reserve(l *Letter) { p.guard.reserved[l.raw.DeliveryTag] = true }

func (p *pass) release(tag uint64) { delete(p.guard.reserved, tag) }

// pause is [guard.pause].
func (p *pass) pause() error {
	defer p.watchdog.Stop()
	return p.guard.pause()
}

// takeRest takes, without a visit, the letters that a Limit has left.
func (p *pass) takeRest() error {
	for {
		if batch, err := p.next(); err != nil || len(batch) == 0 {
			return err
		}
		if err := context.Cause(p.ctx); err != nil {
			return err
		}
	}
}

// arrived counts the dead letters that are new since the pass began, and not yet visited.
func (p *pass) arrived() (int, error) {
	p.watchdog.Reset(stuck)
	defer p.watchdog.Stop()
	return p.guard.windows.arrived()
}

// arrivals takes the rest of the queue, and visits the dead letters that are new.
func (p *pass) arrivals(visit func(*Letter)) error {
	n, err := p.arrived()
	if err != nil || n == 0 {
		return err
	}
	for widened := false; ; {
		batch, err := p.next()
		switch {
		case err != nil, len(batch) == 0 && widened:
			return err
		case len(batch) == 0:
			p.guard.takeArrivals(n)
			widened = true
		}
		for _, t := range batch {
			if widened && !p.guard.isOwnCopy(&t) {
				visit(p.read(t))
			}
		}
	}
}
