package deadletter

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// Snapshot is the dead letters as they were a short time ago, less those that have
// since been removed through its [Queue]. It is safe for concurrent use.
//
// For each shard it keeps up to 100,000 letters in up to 256 MiB. Bodies have
// 64 MiB of that, and none over 1 MiB is kept.
type Snapshot struct {
	// Taken is when the pass that read the letters began.
	Taken time.Time

	// Holder is set if somebody had the lock, so that no newer snapshot could be taken.
	Holder *Holder

	parts []part // one for each shard
	needs Filter // see For
}

// part is a shard's answer. An error beside the contents is that of their pass.
type part struct {
	queue    *Queue
	contents *contents
	holder   *Holder
	vanished int
	err      error
}

// Snapshot returns a snapshot that is at most maxAge old, and makes a pass if it
// has none. Calls at the same time share that pass, which ends early only if all
// of them give up.
//
// While somebody else keeps the lock, it returns the holder's snapshot, or else the
// last one that q took, whatever its age. With neither, it waits as a pass does.
func (q *Queue) Snapshot(ctx context.Context, maxAge time.Duration) (*Snapshot, error) {
	if maxAge < 0 {
		return nil, fmt.Errorf("deadletter: the snapshot's maxAge is %v: use a positive duration, or 0 for a new one", maxAge)
	}
	s, oldest := &Snapshot{}, time.Now().Add(-maxAge)
	var failures []error
	for _, shard := range q.shards() {
		p := shard.cache().get(ctx, oldest, shard.lookOrBorrow)
		p.queue, p.err = shard, shard.naming(p.err)
		if p.contents == nil {
			if failures = append(failures, p.err); ctx.Err() != nil {
				return nil, errors.Join(failures...)
			}
		} else if s.Taken.IsZero() || p.contents.taken.Before(s.Taken) {
			s.Taken = p.contents.taken
		}
		s.parts, s.Holder = append(s.parts, p), s.Holder.plus(p.holder)
	}
	if len(failures) == len(s.parts) {
		return nil, errors.Join(failures...)
	}
	return s, nil
}

// Each is [Queue.Each] without the broker. Each letter is the visitor's own copy.
//
// A letter whose body was not kept has [Letter.BodyOmitted] set. If IDs or Refs name
// such a letter, Each makes a pass for its body, unless somebody keeps the lock.
//
// A search by Body among such letters needs a pass, as does a queue that was too
// large to keep. That may fail with [ErrBusy], at once during a long replay.
func (s *Snapshot) Each(ctx context.Context, f Filter, visit func(Letter) error) (Pass, error) {
	if f.Limit < 0 {
		return Pass{}, fmt.Errorf("deadletter: Filter.Limit is %d: use a positive number, or 0 for all", f.Limit)
	}
	if err := vetWith(ctx, s.each, false, f); err != nil {
		return Pass{}, err
	}
	return s.each(ctx, f, visit)
}

func (s *Snapshot) each(ctx context.Context, f Filter, visit func(Letter) error) (total Pass, _ error) {
	var failures []error
	for _, p := range s.parts {
		if p.err != nil {
			failures = append(failures, p.err)
		}
		if p.contents == nil {
			continue
		}
		stopped := false
		pass, err := p.each(ctx, f, s.needs, func(l Letter) error {
			err := visit(l)
			stopped = err != nil
			return err
		})
		total.add(pass)
		if err != nil {
			failures = append(failures, p.queue.naming(err))
		}
		if stopped || ctx.Err() != nil || f.Limit > 0 && f.Limit == pass.Matched {
			break
		}
		f.Limit = max(f.Limit-pass.Matched, 0)
	}
	if len(failures) == 1 {
		return total, failures[0]
	}
	return total, errors.Join(failures...)
}

// For returns a snapshot whose Each also has the bodies that f would need. It is
// for a [Filter.Match] that applies f itself, which Each cannot see.
func (s *Snapshot) For(f Filter) *Snapshot {
	narrowed := *s
	narrowed.needs = f
	return &narrowed
}

func (p part) each(ctx context.Context, f, needs Filter, visit func(Letter) error) (Pass, error) {
	c := p.contents
	read := func(h haste) (Pass, error) {
		return p.queue.runOn(context.WithValue(ctx, hasteKey{}, h), "reading", f, func(p *pass) error {
			return p.each(func(l *Letter) error { return visit(*l) })
		})
	}
	insist := func(why string) (Pass, error) {
		pass, err := read((*wait).behindLongReplay)
		if errors.Is(err, ErrBusy) {
			err = fmt.Errorf("%w; %s", err, why)
		}
		return pass, err
	}
	lacks, lacksNeeded := c.lacks(f), c.lacks(needs)
	switch {
	case c.tooLarge:
		return insist(fmt.Sprintf("the queue is too large for a snapshot (%d letters or %d MiB)", maxLetters, maxBytes>>20))
	case lacks && f.Body != "", lacksNeeded && needs.Body != "":
		return insist(fmt.Sprintf("the snapshot lacks some bodies (it keeps at most %d MiB, and none over %d MiB), so a search by body needs the queue itself: other searches do not",
			maxBodyBytes>>20, maxKeptBody>>20))
	case (lacks || lacksNeeded) && p.holder == nil:
		if pass, err := read((*wait).behindLongPass); pass.Seen > 0 || !errors.Is(err, ErrBusy) {
			return pass, err
		}
	}
	pass, err := c.each(ctx, f, visit)
	pass.Vanished = p.vanished
	return pass, err
}
