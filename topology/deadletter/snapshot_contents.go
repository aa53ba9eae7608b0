package deadletter

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/wire"
)

// The bounds of one shard's snapshot.
const (
	maxLetters   = 100_000
	maxBytes     = 256 << 20
	maxBodyBytes = 64 << 20 // of maxBytes
	maxKeptBody  = 1 << 20
)

// What a letter, a header or a distinct text takes in memory besides its bytes, or a little more.
const (
	letterCost = 1800
	fieldCost  = 64
)

var errTooLarge = errors.New("the queue is too large for a snapshot")

// contents is one shard's snapshot. Only gone and settled change once it is built.
type contents struct {
	id           string
	taken        time.Time
	tooLarge     bool // and so empty
	borrowed     bool // from another process
	otherReaders bool

	// settled says that the Queue's own pass has read all, and ended well.
	settled atomic.Bool

	entries []entry
	gone    []atomic.Bool // by entry
	byRef   func() map[string][]int
}

// entry is a letter without its Message, which each visitor gets anew.
type entry struct {
	letter   Letter
	uuid     string
	metadata []string // keys and values in turn
	payload  []byte
}

func (e *entry) copy() Letter {
	l := e.letter
	l.Message = &message.Message{UUID: e.uuid, Payload: bytes.Clone(e.payload), Metadata: make(message.Metadata, len(e.metadata)/2)}
	for pair := range slices.Chunk(e.metadata, 2) {
		l.Message.Metadata[pair[0]] = pair[1]
	}
	return l
}

func (c *contents) each(ctx context.Context, f Filter, visit func(Letter) error) (Pass, error) {
	pass := Pass{Total: c.count(), OtherReaders: c.otherReaders}
	for i := range c.entries {
		if err := context.Cause(ctx); err != nil {
			return pass, err
		}
		if c.gone[i].Load() {
			continue
		}
		pass.Seen++
		if l := c.entries[i].copy(); f.matches(&l) {
			pass.Matched++
			if err := visit(l); err != nil || pass.Matched == f.Limit {
				return pass, err
			}
		}
	}
	pass.Total = pass.Seen // some may have gone meanwhile
	return pass, nil
}

// lacks reports whether f searches the body of, or names, a letter whose body was not kept.
func (c *contents) lacks(f Filter) bool {
	if f.Body == "" && len(f.IDs) == 0 && len(f.Refs) == 0 {
		return false
	}
	f.Body, f.Match = "", nil
	if len(f.Refs) == 1 && len(f.IDs) == 0 { // one alone may be the Ref that an earlier release printed
		f.IDs, f.Refs = f.Refs, nil
	}
	for i := range c.entries {
		if e := &c.entries[i]; e.letter.BodyOmitted > 0 && !c.gone[i].Load() {
			if l := e.copy(); f.matches(&l) {
				return true
			}
		}
	}
	return false
}

func (c *contents) count() (n int) {
	for i := range c.gone {
		if !c.gone[i].Load() {
			n++
		}
	}
	return n
}

// remove takes out one letter with this Ref: those that share it are alike.
func (c *contents) remove(ref string) {
	if c.tooLarge {
		return
	}
	same := c.byRef()[ref]
	// Removals go from first to last, so a search finds the next among many.
	first, _ := slices.BinarySearchFunc(same, 0, func(i, _ int) int {
		if c.gone[i].Load() {
			return -1
		}
		return 0
	})
	if first < len(same) {
		c.gone[same[first]].Store(true)
	}
}

func (c *contents) goneBits() []byte {
	bits := make([]byte, (len(c.gone)+7)/8)
	for i := range c.gone {
		if c.gone[i].Load() {
			bits[i/8] |= 1 << (i % 8)
		}
	}
	return bytes.TrimRight(bits, "\x00")
}

func (c *contents) setGone(bits []byte) {
	for i := range min(len(c.gone), 8*len(bits)) {
		if bits[i/8]&(1<<(i%8)) != 0 {
			c.gone[i].Store(true)
		}
	}
}

// builder makes contents within their bounds. Dead letters mostly repeat each
// other's headers and stack traces, so it keeps each text once.
type builder struct {
	contents     *contents
	texts        map[string]any // each a string, boxed once for all header tables
	bodies, rest int            // bytes
}

func newBuilder(taken time.Time) *builder {
	return &builder{contents: &contents{id: rand.Text(), taken: taken}, texts: map[string]any{}}
}

func (b *builder) add(l *Letter) error {
	for _, text := range []*string{&l.Error, &l.Stack, &l.Exception, &l.Handler, &l.Host, &l.Version, &l.OrderKey, &l.Queue, &l.Exchange, &l.RoutingKey} {
		*text = b.text(*text)
	}
	l.remember()
	e := entry{letter: *l, uuid: b.text(l.Message.UUID), payload: l.Message.Payload, metadata: make([]string, 0, 2*len(l.Message.Metadata))}
	for key, value := range l.Message.Metadata {
		e.metadata = append(e.metadata, b.text(key), b.text(value))
	}
	raw := &e.letter.raw
	if size := cap(raw.Body); size > maxKeptBody || b.bodies+size > maxBodyBytes {
		e.omitBody()
	}
	e.letter.Message, raw.Acknowledger = nil, nil
	raw.Headers = b.table(raw.Headers)
	b.bodies += cap(raw.Body)
	b.rest += letterCost + len(l.Pattern()) + len(e.metadata)*fieldCost/4

	c := b.contents
	if len(c.entries) == maxLetters || b.rest > maxBytes-maxBodyBytes {
		c.tooLarge, c.entries = true, nil
		return errTooLarge
	}
	c.entries = append(c.entries, e)
	return nil
}

// omitBody keeps the headers that had to travel in the body, and the Ref that an
// earlier release made from it.
func (e *entry) omitBody() {
	l := e.letter
	l.released = &releasedLetter{workQueue: l.released.workQueue} // its failure would keep the original headers alive
	e.letter.setReleasedRef(l.releasedRef())

	raw := &e.letter.raw
	raw.Headers, _ = wire.Unspill(raw.Headers, raw.Body)
	e.letter.BodyOmitted = max(e.letter.BodyOmitted, len(e.payload))
	e.payload, raw.Body = nil, nil
}

func (l *Letter) setReleasedRef(ref string) {
	r := &releasedLetter{workQueue: l.released.workQueue}
	r.refOnce.Do(func() { r.ref = ref })
	l.released = r
}

func (b *builder) done() *contents {
	c := b.contents
	c.gone = make([]atomic.Bool, len(c.entries))
	c.byRef = sync.OnceValue(func() map[string][]int {
		byRef := make(map[string][]int, len(c.entries))
		for i := range c.entries {
			ref := c.entries[i].letter.Ref
			byRef[ref] = append(byRef[ref], i)
		}
		return byRef
	})
	return c
}

func (b *builder) text(s string) string { return b.boxed(s).(string) }

func (b *builder) boxed(s string) any {
	kept, ok := b.texts[s]
	if !ok {
		s = strings.Clone(s) // or it could keep alive what it was cut from
		kept, b.rest = s, b.rest+len(s)+fieldCost
		b.texts[s] = kept
	}
	return kept
}

func (b *builder) table(t amqp.Table) amqp.Table {
	if t == nil {
		return nil
	}
	kept := make(amqp.Table, len(t))
	for key, value := range t {
		kept[b.text(key)] = b.value(value)
	}
	return kept
}

func (b *builder) value(value any) any {
	b.rest += fieldCost
	switch v := value.(type) {
	case string:
		return b.boxed(v)
	case []byte:
		b.rest += len(v)
	case amqp.Table:
		b.rest += 4 * fieldCost
		return b.table(v)
	case []any:
		kept := make([]any, len(v))
		for i, item := range v {
			kept[i] = b.value(item)
		}
		return kept
	}
	return value
}
