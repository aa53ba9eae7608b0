package outbox

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/pg"
	"github.com/millrace-go/millrace/internal/pgschema"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	// The backlog is read every readEvery, or so that it takes one part in readShare of the time.
	readEvery, readShare = 2 * time.Second, 20

	readTimeout    = time.Minute
	collectTimeout = 3 * time.Second  // for a reading that a collection of metrics waits for
	readOverdue    = 10 * time.Second // then the figures are out of date
)

// Status returns the last reading of the backlog, and asks the database nothing.
// [Outbox.Relay] keeps it up to date; in a process without one, run [Outbox.Watch].
func (o *Outbox) Status() millrace.OutboxStatus { return o.monitor.status() }

// Watch keeps [Outbox.Status] up to date until ctx ends, and sends nothing. It reads the
// backlog every 2 s, or less often if that takes over 100 ms.
func (o *Outbox) Watch(ctx context.Context) {
	defer o.monitor.count(&o.monitor.watchers)()
	for ctx.Err() == nil {
		backoff.Sleep(ctx, o.monitor.refresh(ctx, readTimeout))
	}
}

// monitor holds an outbox's status. It must not refer to the outbox; see [New].
type monitor struct {
	reading chan struct{} // holds a token while backlog is in use
	backlog backlog

	mu               sync.Mutex
	last             millrace.OutboxStatus // the figures, and the error of the last reading
	readAgainAt      time.Time
	relays, watchers int
	trouble          string
}

func newMonitor(db pg.DB, name string) *monitor {
	return &monitor{reading: make(chan struct{}, 1), backlog: backlog{db: db, name: name}, last: millrace.OutboxStatus{Name: name}}
}

// count raises one of m's counters until done.
func (m *monitor) count(counter *int) (done func()) {
	add := func(n int) {
		m.mu.Lock()
		defer m.mu.Unlock()
		*counter += n
	}
	add(1)
	return func() { add(-1) }
}

func (m *monitor) setTrouble(err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.trouble = ""; err != nil {
		m.trouble = wire.ErrorText(err)
	}
}

func (m *monitor) status() millrace.OutboxStatus {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.last
	s.Relays, s.Trouble = m.relays, cmp.Or(m.trouble, s.Trouble)
	switch late := time.Since(m.readAgainAt); {
	case m.watchers == 0 && late > 0:
		s.ReadError = "nothing reads the backlog in this process: run Outbox.Relay or Outbox.Watch"
	case s.ReadError != "":
	case s.ReadAt.IsZero():
		s.ReadError = "the backlog has not been read yet"
	case late > readOverdue:
		s.ReadError = "the database has not answered, or the pool has no connection free"
	}
	return s
}

// collect is status for metrics, which are true without a watcher too.
func (m *monitor) collect(ctx context.Context) millrace.OutboxStatus {
	m.mu.Lock()
	watched := m.watchers > 0 && (m.last.ReadError != "" || !m.last.ReadAt.IsZero())
	m.mu.Unlock()
	if !watched {
		m.refresh(ctx, collectTimeout)
	}
	return m.status()
}

// refresh reads the backlog if that is due, and returns the time until it is again.
func (m *monitor) refresh(caller context.Context, timeout time.Duration) time.Duration {
	ctx, cancel := context.WithTimeout(caller, timeout)
	defer cancel()
	select {
	case m.reading <- struct{}{}:
		defer func() { <-m.reading }()
	case <-ctx.Done():
		return readEvery
	}
	if wait := time.Until(m.readAgainAt); wait > 0 { // it changes only with the token
		return wait
	}
	read, took, err := m.backlog.read(ctx)
	if caller.Err() != nil {
		return readEvery
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if err != nil {
		read = m.last
		read.ReadError = wire.ErrorText(pgschema.Explain(err))
	}
	wait := max(readEvery, readShare*took)
	m.last, m.readAgainAt = read, time.Now().Add(wait)
	return wait
}

// backlog counts an outbox's rows.
type backlog struct {
	db      pg.DB
	name    string
	scanner scanner
	cursors []*cursor // nil at first, and after an error
}

// read also returns how long the count took, without the wait for a connection.
func (b *backlog) read(ctx context.Context) (s millrace.OutboxStatus, took time.Duration, _ error) {
	if b.cursors == nil {
		b.scanner, b.cursors = scanner{name: b.name}, []*cursor{{span: newRows}, {span: failedRows}, {span: keyedRows}}
	}
	var seconds float64
	err := b.db.InTx(ctx, pg.ReadCommitted, func(tx *pg.Tx) error {
		start := time.Now()
		if err := b.scanner.look(ctx, tx, b.cursors...); err != nil {
			return err
		}
		p := params{b.name}
		query := fmt.Sprintf(`
			SELECT count(*), count(*) FILTER (WHERE failures > 0), coalesce(extract(epoch FROM statement_timestamp() - min(created_at)), 0)::float8
			FROM (SELECT failures, created_at %s UNION ALL SELECT failures, created_at %s UNION ALL SELECT failures, created_at %s) stored`,
			b.cursors[0].rows(&p), b.cursors[1].rows(&p), b.cursors[2].rows(&p))
		s.ReadAt = time.Now()
		err := tx.Get(ctx, query, p, &s.Backlog, &s.Failing, &seconds)
		took = time.Since(start)
		return err
	})
	if err != nil {
		b.cursors = nil
		return s, 0, err
	}
	s.Name, s.OldestAge = b.name, max(time.Duration(seconds*float64(time.Second)), 0)
	if keyed := b.cursors[2]; keyed.found && !b.scanner.ordered {
		s.Trouble = "this role cannot send the messages that have an ordering key: grant it SELECT, INSERT, UPDATE and DELETE on millrace_outbox_order and millrace_outbox_keys"
	}
	return s, took, nil
}
