package deadletter

import (
	"hash/maphash"
	"maps"

	"github.com/millrace-go/millrace/internal/wire"
)

// Preview is the dead letters that a person is shown before a change. It keeps about
// 30 bytes of each. Its zero value is ready. Once all are added, it is safe for
// concurrent use.
type Preview struct {
	count, unknownOrigin int
	letters              multiset
	groups               Groups
	places               map[place]int
}

// place is a destination on one shard.
type place struct {
	Destination
	shard string
}

// Add counts l.
func (p *Preview) Add(l Letter) {
	if p.count == 0 {
		p.letters, p.places = multiset{}, map[place]int{}
	}
	p.count++
	p.letters.add(keyOf(&l))
	p.groups.Add(l)
	if l.QueueAssumed && l.Source != SourceLadder {
		p.unknownOrigin++
	}
	d := l.Destination()
	const tooLong = 2 * wire.MaxShortString // so a name that is clipped is still one that cannot exist
	d.Exchange, d.Key = wire.Clip(d.Exchange, tooLong), wire.Clip(d.Key, tooLong)
	p.places[place{d, l.Shard}]++
}

// Count is how many were added.
func (p *Preview) Count() int { return p.count }

// UnknownOrigin is how many of them do not say in which queue they failed. In a
// shared dead-letter queue they may be another service's.
func (p *Preview) UnknownOrigin() int { return p.unknownOrigin }

// Groups returns their causes, the largest first.
func (p *Preview) Groups() []Group { return p.groups.List() }

// Bind narrows f to the letters that were added: none that has arrived since, and no
// more copies of an identical letter than were counted. The filter counts what it
// chooses, so it is good for one call; bind again for another.
func (p *Preview) Bind(f Filter) Filter {
	left, match := maps.Clone(p.letters), f.Match
	f.Match = func(l Letter) bool { return (match == nil || match(l)) && left.take(keyOf(&l)) }
	if f.Limit == 0 || f.Limit > p.count {
		f.Limit = p.count
	}
	return f
}

// multiset counts letters by a hash, which takes less room than their names.
type multiset map[uint64]int32

var seed = maphash.MakeSeed()

func keyOf(l *Letter) uint64 { return maphash.Comparable(seed, [2]string{l.Shard, l.Ref}) }

func (m multiset) add(key uint64) { m[key]++ }

// take removes one, and reports false if there was none.
func (m multiset) take(key uint64) bool {
	n := m[key]
	if n > 1 {
		m[key]--
	} else {
		delete(m, key)
	}
	return n > 0
}

func (m multiset) size() (n int) {
	for _, count := range m {
		n += int(count)
	}
	return n
}
