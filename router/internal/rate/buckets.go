package rate

import "time"

const (
	// MaxKeys is how many buckets can be less than full at a time. Forgetting one of them
	// would give its key a burst too early, so beyond that a new key waits.
	MaxKeys = 1_000_000

	sweepGap = time.Second // at least, between two sweeps
)

// Buckets has a token bucket for each key. A bucket is stored as the time at which
// it is full, and is forgotten after that. The time never goes back.
type Buckets struct {
	interval, depth time.Duration // for one permit, and for a burst
	slack           time.Duration
	maxKeys         int

	epoch   time.Time
	fullAt  map[Key]time.Duration // since the epoch
	floor   time.Duration         // no bucket is full before this, if it is above 0
	latest  time.Duration         // of those
	sweptAt time.Duration
	kept    int // by the last sweep
}

// NewBuckets returns full buckets. A caller that comes late for a permit, by no more than
// slack, keeps its schedule; else every late timer would lower the rate. So in any time T a
// key gets at most PerSecond × (T + slack) + Burst permits.
func NewBuckets(l Limit, slack time.Duration, now time.Time) *Buckets {
	interval := l.Interval()
	return &Buckets{interval: interval, depth: interval * time.Duration(l.Burst), slack: slack, maxKeys: MaxKeys, epoch: now, fullAt: map[Key]time.Duration{}}
}

// Available is how many permits key can have now.
func (b *Buckets) Available(key Key, now time.Time) int {
	at := now.Sub(b.epoch)
	full, room := b.state(key, at)
	if !room {
		return 0
	}
	return int(max(at-full+b.depth, 0) / b.interval)
}

// Take uses up n of the available permits.
func (b *Buckets) Take(key Key, n int, now time.Time) {
	full, _ := b.state(key, now.Sub(b.epoch))
	full += time.Duration(n) * b.interval
	b.fullAt[key], b.latest = full, max(b.latest, full)
}

// Next is when to look again for the nth permit of key, which is not available now. Beyond
// the burst, that permit may not come until others have been taken.
func (b *Buckets) Next(key Key, n int, now time.Time) time.Time {
	full, room := b.state(key, now.Sub(b.epoch))
	if !room {
		return b.epoch.Add(b.sweptAt + sweepGap)
	}
	return b.epoch.Add(full - b.depth + time.Duration(n)*b.interval)
}

// state returns when the bucket is full, and false if there is no room for it.
func (b *Buckets) state(key Key, at time.Duration) (full time.Duration, room bool) {
	full, known := b.fullAt[key]
	if !known && b.floor == 0 || at-max(full, b.floor) > b.slack {
		return at, known || !b.Crowded()
	}
	return max(full, b.floor), known || !b.Crowded()
}

// EmptyAt has every bucket, used or not, fill from empty no sooner than t.
func (b *Buckets) EmptyAt(t time.Time) { b.FullNoSooner(t.Add(b.depth)) }

// FullNoSooner takes from every bucket, used or not, what would make it full before t.
func (b *Buckets) FullNoSooner(t time.Time) {
	b.floor = max(b.floor, t.Sub(b.epoch))
	b.latest = max(b.latest, b.floor)
}

// AllFull is when the last bucket is full.
func (b *Buckets) AllFull() time.Time { return b.epoch.Add(b.latest) }

// Waited says that key has been waited for. A caller that is later than the slack then
// loses only the permits beyond it, and not all that are above the burst.
func (b *Buckets) Waited(key Key, now time.Time) {
	if full, known := b.fullAt[key]; known {
		b.fullAt[key] = max(full, now.Sub(b.epoch)-b.slack)
	}
}

// usedWithin reports whether the key's bucket was less than full in the last d.
func (b *Buckets) usedWithin(key Key, d time.Duration, now time.Time) bool {
	full, known := b.fullAt[key]
	return known && now.Sub(b.epoch)-full <= d
}

// Len is how many buckets are stored.
func (b *Buckets) Len() int { return len(b.fullAt) }

// Crowded reports whether new keys have to wait for room.
func (b *Buckets) Crowded() bool { return len(b.fullAt) >= b.maxKeys }

// Sweep forgets the full buckets, if that is worth the work. It is cheap otherwise, and is to
// be called before each use and at the time that it returns, unless that is zero.
func (b *Buckets) Sweep(now time.Time) (again time.Time) {
	at := now.Sub(b.epoch)
	if len(b.fullAt) > 1 && at >= b.nextSweep() {
		kept := map[Key]time.Duration{} // a map never shrinks
		for key, full := range b.fullAt {
			if at-full <= b.slack {
				kept[key] = full
			}
		}
		b.fullAt, b.kept, b.sweptAt = kept, len(kept), at
	}
	if len(b.fullAt) <= 1 {
		return time.Time{}
	}
	return b.epoch.Add(b.nextSweep())
}

func (b *Buckets) nextSweep() time.Duration {
	if len(b.fullAt) >= 2*b.kept || b.Crowded() {
		return b.sweptAt + sweepGap
	}
	return max(b.latest+b.slack+1, b.sweptAt+sweepGap)
}
