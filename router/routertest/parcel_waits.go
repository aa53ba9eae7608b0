package routertest

import (
	"context"
	"time"

	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/router/internal/batch"
)

var _ batch.Gatherer = (*parcel)(nil)

// caller is the task that a wait holds up. A batch uses the controls of its members.
func (p *parcel) caller() *task {
	if p.membership.batch != nil {
		return p.membership.batch
	}
	return &p.task
}

// Yield goes on only when it is the caller's turn, so that one task runs at a time.
func (p *parcel) Yield(ctx context.Context, over func() bool) {
	resume := make(chan struct{})
	w := &wait{over: func() bool { return over() || ctx.Err() != nil }, resume: func() { close(resume) }}
	p.locked(func() {
		if m := &p.membership; m.member != nil && m.wait == nil {
			w.task, m.wait = &p.task, w
		} else {
			w.task, p.feed.waits = p.caller(), append(p.feed.waits, w)
		}
	})
	w.task.beginWait()
	select {
	case <-resume:
	case <-ctx.Done():
	case <-p.Stopping():
	}
}

func (p *parcel) After(d time.Duration) <-chan time.Time {
	b, alarm := p.broker, make(chan time.Time, 1)
	w := &wait{resume: func() { alarm <- b.now }}
	p.locked(func() {
		w.task = p.caller()
		b.deliveries++
		b.after(d, func() { p.feed.waits = append(p.feed.waits, w) })
	})
	w.task.beginWait()
	return alarm
}

func (p *parcel) Screening() bool { return p.screening }

func (p *parcel) Permit() (granted bool) {
	if p.feed.config.Rate == nil {
		return true
	}
	f, answered := p.feed, make(chan struct{})
	var w *wait
	p.locked(func() {
		if granted = !p.screening && f.throttle.spend(p.item); granted {
			return
		}
		if p.screening || f.windingDown() {
			p.recalled = true
			return
		}
		w = &wait{task: p.caller(), resume: func() { close(answered) }}
		f.throttle.request(p.item, func(ok bool) { p.recalled, f.waits = !ok, append(f.waits, w) })
	})
	if w == nil {
		return granted
	}
	w.task.beginWait()
	select {
	case <-answered:
	case <-p.Stopping():
	}
	p.locked(func() { granted = !p.recalled })
	return granted
}

func (p *parcel) Gather(m *batch.Member) {
	p.locked(func() {
		if p.ended {
			m.Recall()
		} else {
			p.feed.gatherer.add(p, m)
		}
	})
}

func (p *parcel) Leave(outcome delivery.Membership) {
	p.locked(func() {
		p.outcome = &outcome
		p.feed.gatherer.leave(p)
	})
}

func (p *parcel) Membership() (outcome *delivery.Membership) {
	p.locked(func() { outcome = p.outcome })
	return outcome
}
