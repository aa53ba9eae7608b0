package deadletter

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/link"
)

const (
	maxWindow   = 1000
	windowBytes = 32 << 20

	quiet       = time.Second      // without a delivery, after which the broker is asked whether any is left
	stuck       = time.Minute      // the longest that the broker may take over one step
	tidyTimeout = 30 * time.Second // for handing back, once the caller has given up

	unlockTimeout = 2 * time.Second // after which cutting the connection frees the lock
)

// pass is one trip through the queue, on one channel.
//
// A consumer's prefetch is the only way to bound what the client buffers, and it
// counts what is unacked. So each window of messages has a consumer of its own.
//
// A quorum queue puts a returned message behind those returned before it. The
// order therefore holds only if a pass takes all of them, and hands them back
// from first to last.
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

	wanted   int
	taken    int
	largest  int    // body
	windows  []int  // the last delivery tag of each
	kept     []bool // by delivery tag, less one
	reported time.Time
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

	if err := p.begin(); err != nil {
		return Pass{}, err
	}
	err = use(p)
	if tidy := p.end(); tidy != nil && (err == nil || ctx.Err() != nil) {
		err = errors.Join(err, fmt.Errorf("deadletter: handing back to %q, which loses nothing but may change its order: %w", q.name, tidy))
	}
	if p.OtherReaders {
		q.config.Logger.Warn("millrace: another reader holds part of the queue, which this pass did not see", "queue", q.name)
	}
	return p.Pass, err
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

// each calls visit for the letters that the filter chooses. The watchdog is for
// the broker, so it does not run meanwhile.
func (p *pass) each(visit func(*Letter) error) error {
	for {
		batch, err := p.next()
		if err != nil || len(batch) == 0 {
			return err
		}
		p.watchdog.Stop()
		for _, raw := range batch {
			if err := context.Cause(p.ctx); err != nil {
				return err
			}
			p.Seen++
			l := readLetter(raw, p.WorkQueue())
			if l.Shard = p.shard; p.filter.matches(l) {
				p.Matched++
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

func (p *pass) report() {
	if p.config.OnProgress != nil && time.Since(p.reported) > 200*time.Millisecond {
		p.reported = time.Now()
		p.config.OnProgress(p.Pass)
	}
}

// next takes a window. It is empty when the pass has taken all that it will.
func (p *pass) next() (batch []amqp.Delivery, err error) {
	p.awaitToken()
	// The windows double, so that large bodies are met while they are still small.
	size := min(p.wanted-p.taken, max(p.taken, 4), maxWindow, max(windowBytes/(p.largest+1), 1))
	if size <= 0 {
		return nil, nil
	}
	p.watchdog.Reset(stuck)
	defer func() {
		if err != nil {
			err = fmt.Errorf("deadletter: reading %q: %w", p.name, err)
		}
	}()
	if err := p.channel.Qos(size, 0, false); err != nil {
		return nil, err
	}
	tag := strconv.Itoa(len(p.windows))
	deliveries, err := p.channel.Consume(p.name, tag, false, false, false, false, nil)
	if err != nil {
		return nil, err
	}
	if batch, err = p.receive(deliveries, size); err != nil {
		return nil, err
	}
	if err := p.channel.Cancel(tag, false); err != nil {
		return nil, err
	}
	for raw := range deliveries {
		batch = append(batch, raw)
	}

	if p.taken += len(batch); len(batch) < size {
		p.OtherReaders, p.taken = true, p.wanted
	}
	for _, raw := range batch {
		p.largest = max(p.largest, len(raw.Body))
		for len(p.kept) < int(raw.DeliveryTag) {
			p.kept = append(p.kept, true)
		}
	}
	p.windows = append(p.windows, len(p.kept))
	return batch, nil
}

// awaitToken treats an identity provider that is down like a broker that is.
func (p *pass) awaitToken() {
	ctx, cancel := context.WithTimeout(p.ctx, p.config.Patience)
	defer cancel()
	p.watchdog.Stop()
	p.conn.AwaitToken(ctx)
	p.watchdog.Reset(stuck)
}

func (p *pass) receive(deliveries <-chan amqp.Delivery, size int) (batch []amqp.Delivery, _ error) {
	timer := time.NewTimer(quiet)
	defer timer.Stop()
	for empty := 0; len(batch) < size && empty < 2; timer.Reset(quiet) {
		select {
		case raw, open := <-deliveries:
			if !open {
				return nil, errors.New("the queue was deleted, the link was lost, or the pass outlasted the broker's consumer timeout")
			}
			batch, empty = append(batch, raw), 0
			p.watchdog.Reset(stuck)
		case <-timer.C:
			ready, err := p.ready()
			if err != nil {
				return nil, err
			}
			if ready == 0 {
				empty++
			}
		}
	}
	return batch, nil
}

func (p *pass) ready() (int, error) {
	q, err := p.channel.QueueDeclarePassive(p.name, true, false, false, false, nil)
	return q.Messages, err
}

func (p *pass) remove(tag uint64) error {
	if err := p.channel.Ack(tag, false); err != nil {
		return fmt.Errorf("deadletter: removing from %q: %w", p.name, err)
	}
	p.kept[tag-1] = false
	p.Removed++
	return nil
}

// reserve lets the caller remove l after its visit, until release.
func (p *pass) reserve(*Letter) {}

func (p *pass) release(uint64) {}

// arrived counts the dead letters that are new since the pass began, and not yet taken.
func (p *pass) arrived() (int, error) {
	p.watchdog.Reset(stuck)
	defer p.watchdog.Stop()
	ready, err := p.ready()
	return max(ready-(p.wanted-p.taken), 0), err
}

// arrivals takes the rest of the queue, and visits the dead letters that are new.
func (p *pass) arrivals(visit func(*Letter)) error {
	n, err := p.arrived()
	if err != nil || n == 0 {
		return err
	}
	defer p.watchdog.Stop()
	for p.wanted += n; ; {
		batch, err := p.next()
		if err != nil || len(batch) == 0 {
			return err
		}
		for i, raw := range batch {
			if p.taken-len(batch)+i >= p.Total {
				visit(readLetter(raw, p.WorkQueue()))
			}
		}
	}
}
