package consume

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
)

// A suspect is fetched only when nothing else of its queue runs, so each
// redelivery from the suspects queue is a death during its own solitary run.
// The first could still be the work of another queue, so for the second run the
// whole process stands still.
const (
	convictAfter  = 2
	maxHeldTrials = 64 // each keeps a channel open

	stint       = time.Second // of solitary runs, after which the backlog gets as long
	quickQuiet  = time.Second
	longQuiet   = time.Minute
	recopyGrace = time.Second // for a suspect that a forced shutdown cuts short
)

var errCrash = &millrace.PermanentError{
	Reason: millrace.ReasonCrash,
	Err:    errors.New("the process died twice while this message ran alone"),
}

// scope is how much must stand still before a suspect is fetched.
type scope int

const (
	queueOnly      scope = iota
	processIfQuiet       // at start-up and after a suspect with a death, when the next may have one too
	wholeProcess
)

// trials is the owner's state.
type trials struct {
	current    *trial // while there is one, nothing else starts
	held       int    // earlier ones whose copy is refused
	scope      scope
	stintBegan time.Time
	restUntil  time.Time
	unsynced   bool // the broker may not have read the ack of a moved message
}

// trial is one fetch from the suspects queue. Its goroutine has it until the
// parcel's last notice.
type trial struct {
	scope        scope // for the next one, once this has ended
	excused      bool
	endIsolation func() // nil unless the process stands still
	failed       bool
}

// startTrial reports whether the backlog must wait.
func (c *consumer) startTrial() (bool, error) {
	t := &c.trials
	if !t.restUntil.IsZero() && !time.Now().Before(t.restUntil) {
		t.restUntil = time.Time{}
	}
	if t.current != nil || !t.restUntil.IsZero() || t.held >= maxHeldTrials || !c.mail.suspects.Load() {
		return t.current != nil, nil
	}
	if c.layout.SingleActiveConsumer && c.session.ledger.last == 0 && !c.mail.drained.Load() {
		return false, nil // messages wait and none came here, so this replica is a standby
	}
	if len(c.backlog) > 0 && c.suspicionOf(c.backlog[0]) != nil {
		return false, nil // all are moved first: that is quick, and safe from a crash
	}
	if c.active > 0 {
		// A handler that never ends must not stop the queue for good.
		if t.stintBegan.IsZero() {
			t.stintBegan = time.Now()
			time.AfterFunc(longQuiet, c.mail.ring)
		} else if time.Since(t.stintBegan) >= longQuiet {
			t.stintBegan, t.restUntil = time.Time{}, time.Now().Add(longQuiet)
			return false, nil
		}
		return true, nil
	}
	p := &parcel{consumer: c, trial: &trial{scope: t.scope, excused: time.Now().Before(c.excusedUntil)}}
	if !c.assign(p) {
		return true, nil
	}
	t.unsynced = false
	if err := c.session.sync(); err != nil {
		c.mail.post(p, returned)
		return true, err
	}
	if t.stintBegan.IsZero() {
		t.stintBegan = time.Now()
	}
	c.mail.suspects.Store(false)
	t.current = p.trial
	conn := c.session.conn
	go func() { c.mail.post(p, c.try(conn, p)) }()
	return true, nil
}

func (c *consumer) endTrial(ended *trial) {
	t := &c.trials
	if t.current != ended {
		return
	}
	t.current, t.scope = nil, ended.scope
	took := time.Since(t.stintBegan)
	switch {
	case ended.failed:
		t.stintBegan, t.restUntil = time.Time{}, time.Now().Add(watchEvery)
		c.excusedUntil = time.Now().Add(excuse)
	case !c.mail.suspects.Load():
		t.stintBegan, t.scope = time.Time{}, queueOnly
	case took > stint && c.config.Workers > 1:
		t.stintBegan, t.restUntil = time.Time{}, time.Now().Add(min(took, longQuiet))
	}
}

// try fetches one suspect on a channel of its own, and answers for it.
func (c *consumer) try(conn *link.Conn, p *parcel) fate {
	t := p.trial
	span := max(longQuiet, c.config.Stack.Timeout+moveTimeout)
	switch t.scope {
	case processIfQuiet:
		t.endIsolation, t.scope = process.isolate(c.stopping, quickQuiet, span, false), queueOnly
	case wholeProcess:
		t.endIsolation = process.isolate(c.stopping, longQuiet, span, true)
	}
	defer p.leaveProcess()
	if c.stopping.Err() != nil {
		return returned
	}

	found, err := c.fetch(conn, p)
	if p.session != nil {
		defer p.session.close()
	}
	if !found {
		t.failed = err != nil
		return returned
	}
	if p.raw.MessageCount > 0 {
		c.mail.suspects.Store(true)
	}
	p.session.ledger.open(p.raw.DeliveryTag)

	deaths := wire.Count(wire.Text(p.raw.Headers[wire.HeaderDeaths]))
	if !t.excused {
		deaths += p.brokerCount()
	}
	f := c.judge(p, deaths)
	answer := f
	if f != acked && f != rejected {
		answer = c.recopy(p, deaths)
	}
	p.session.ledger.settle(p.raw.DeliveryTag, answer)
	return f
}

func (c *consumer) fetch(conn *link.Conn, p *parcel) (found bool, err error) {
	defer c.bound(conn)()
	if p.session, err = c.newSession(conn); err != nil {
		return false, err
	}
	p.raw, found, err = p.session.channel.Get(c.layout.SuspectsQueue(), false)
	return found, err
}

func (c *consumer) judge(p *parcel, deaths int) fate {
	t := p.trial
	switch {
	case t.excused && p.raw.Redelivered:
		return again // its count is tainted
	case deaths >= convictAfter:
		t.scope = max(t.scope, processIfQuiet)
		return c.park(p)
	case deaths > 0 && t.endIsolation == nil:
		t.scope = wholeProcess
		return again
	case deaths > 0:
		t.scope = processIfQuiet
	case t.endIsolation != nil:
		t.endIsolation()
		t.endIsolation = nil
	}
	return c.carry(p)
}

func (c *consumer) park(p *parcel) fate {
	msg, cancel := p.message()
	defer cancel()
	defer context.AfterFunc(c.aborted, func() { p.session.end(context.Canceled) })()
	if _, err := c.convict(msg); err != nil {
		return returned
	}
	return acked
}

// recopy puts the suspect back with exactly this many deaths. Requeueing it
// would add one.
func (c *consumer) recopy(p *parcel, deaths int) fate {
	t := p.trial
	defer c.mail.suspects.Store(true)
	msg := p.Original()
	msg.Metadata[wire.HeaderDeaths] = strconv.Itoa(deaths)
	ctx, cancel := context.WithTimeout(context.Background(), moveTimeout)
	defer cancel()
	defer context.AfterFunc(c.aborted, func() { time.AfterFunc(recopyGrace, cancel) })()
	if p.session.channel.IsClosed() || c.config.Stack.Publisher.PublishTo(ctx, "", c.layout.SuspectsQueue(), msg) != nil {
		t.failed = true
		return returned
	}
	return acked
}
