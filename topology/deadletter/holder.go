package deadletter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/user"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	maxName = 200 // bytes of Holder.Who and Holder.Doing

	// noteGrace is how long a holder may take to say who it is.
	noteGrace = 2 * time.Second
)

// Holder is whoever has a queue's lock. All fields are zero if it does not say:
// an earlier release does not, nor an account that may not publish.
type Holder struct {
	Who   string    `json:"who,omitempty"`   // its [Config.Reader], or the name from [WithReader]
	Doing string    `json:"doing,omitempty"` // such as "reading", "replaying" or "deleting"
	Since time.Time `json:"since,omitzero"`  // by its own clock

	// Total counts the dead letters that were ready when it began, and Removed those
	// that it had replayed or deleted a second ago. The broker does not count what a
	// pass holds as ready, so the queue's depth is at least the difference.
	Total   int `json:"total"`
	Removed int `json:"removed"`
}

// String reads as "ann@desk (pid 7), replaying for 2m5s".
func (h Holder) String() string {
	if h.Who == "" {
		return "an unnamed reader (an earlier release, or one that cannot publish)"
	}
	return fmt.Sprintf("%s, %s for %v", h.Who, cmp.Or(h.Doing, "reading"), max(time.Since(h.Since), 0).Round(time.Second))
}

type readerKey struct{}

// WithReader names who is reading in the calls that are given the returned
// context, in place of [Config.Reader].
func WithReader(ctx context.Context, who string) context.Context {
	return context.WithValue(ctx, readerKey{}, who)
}

func (q *Queue) reader(ctx context.Context) string {
	who, _ := ctx.Value(readerKey{}).(string)
	return printable(cmp.Or(who, q.config.Reader, thisProcess()))
}

var thisProcess = sync.OnceValue(func() string {
	name := "uid " + strconv.Itoa(os.Getuid())
	if u, err := user.Current(); err == nil {
		name = u.Username
	}
	host, _ := os.Hostname()
	return fmt.Sprintf("%s@%s (pid %d)", name, cmp.Or(host, "unknown"), os.Getpid())
})

// printable keeps a name, which anyone may have written, from steering a terminal.
func printable(name string) string {
	return wire.Clip(strings.Map(func(r rune) rune {
		if unicode.IsGraphic(r) {
			return r
		}
		return '?'
	}, name), maxName)
}

// Holder returns who has the lock, or nil if nobody has. It takes no lock, and
// waits up to 2 s for a holder to name itself.
//
// With shards it names the first holder, and adds up the counts of all. A shard
// that cannot be reached gives an error beside what the others said.
func (q *Queue) Holder(ctx context.Context) (holder *Holder, _ error) {
	var failures []error
	for _, shard := range q.shards() {
		h, err := shard.holderHere(ctx)
		if err != nil {
			failures = append(failures, shard.naming(err))
		}
		holder = holder.plus(h)
	}
	return holder, errors.Join(failures...)
}

// plus merges the holders of two shards, either of which may be nil.
func (h *Holder) plus(other *Holder) *Holder {
	if h == nil {
		h, other = other, nil
	}
	if h == nil {
		return nil
	}
	sum := *h
	if other != nil {
		if h.Who == "" {
			sum = *other
		}
		sum.Total, sum.Removed = h.Total+other.Total, h.Removed+other.Removed
	}
	return &sum
}

// naming adds the shard's name to an error, if q is a shard.
func (q *Queue) naming(err error) error {
	if q.shard == "" || err == nil {
		return err
	}
	return fmt.Errorf("shard %q: %w", q.shard, err)
}

func (q *Queue) holderHere(ctx context.Context) (*Holder, error) {
	if n := q.cache().note(); n != nil {
		return &n.Holder, nil
	}
	if len(q.lockName()) > wire.MaxShortString {
		return nil, nil
	}
	conn, err := q.dial(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(ctx, q.config.Patience+noteGrace)
	defer cancel()
	defer context.AfterFunc(ctx, conn.Abort)()

	for deadline := time.Now().Add(noteGrace); ; {
		err := call(conn.Channel, func(ch *amqp.Channel) error {
			_, err := ch.QueueDeclarePassive(q.lockName(), false, false, true, false, nil)
			return err
		})
		switch code := codeOf(err); {
		case err == nil, code == amqp.NotFound, code == amqp.AccessRefused: // such an account reads without the lock
			return nil, nil
		case code != amqp.ResourceLocked:
			return nil, fmt.Errorf("deadletter: asking who reads %q: %w", q.name, cmp.Or(context.Cause(ctx), err))
		}
		n, err := q.readNote(conn)
		switch {
		case n != nil:
			return &n.Holder, nil
		case codeOf(err) == amqp.AccessRefused, time.Now().After(deadline):
			return &Holder{}, nil
		case !backoff.Sleep(ctx, 2*lockPoll):
			return nil, context.Cause(ctx)
		}
	}
}
