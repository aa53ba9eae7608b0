package machine

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	// parkAfterOverruns is how many runs of a message may outlast the consumer
	// timeout in one process. The second gives dedup a chance to skip it.
	parkAfterOverruns = 2
	maxOverruns       = 10_000 // messages remembered
)

// fingerprint tells a message again when it comes back. Messages that agree in
// queue, id and body count as one.
type fingerprint uint64

var fingerprintSeed = maphash.MakeSeed()

func fingerprintOf(queue string, raw *amqp.Delivery) fingerprint {
	return fingerprint(maphash.Comparable(fingerprintSeed, [2]string{queue, idOf(raw)}) ^ maphash.Bytes(fingerprintSeed, raw.Body))
}

func idOf(raw *amqp.Delivery) string {
	return cmp.Or(wire.Text(raw.Headers[wire.HeaderUUID]), raw.MessageId)
}

// repeats is the runs of a process whose message may come again meanwhile: those
// that go on after their channel has closed, and those of messages that have come
// back, of which crash tracing may have left a second copy.
type repeats struct {
	ended atomic.Uint64 // changes whenever one ends

	mu       sync.Mutex
	running  map[fingerprint]int
	overruns map[fingerprint]overruns
}

type overruns struct {
	count int
	limit time.Duration
}

func (r *repeats) add(f fingerprint) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.running[f]++
}

func (r *repeats) remove(f fingerprint) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.running[f]--; r.running[f] == 0 {
		delete(r.running, f)
	}
	r.ended.Add(1)
}

// overran notes that a run lasted longer than the broker's consumer timeout.
func (r *repeats) overran(f fingerprint, limit time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.note(f, overruns{r.overruns[f].count + 1, limit})
}

// separate notes that the consumer timeout passed while the message was in a batch with others.
func (r *repeats) separate(f fingerprint) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.note(f, r.overruns[f])
}

func (r *repeats) note(f fingerprint, o overruns) {
	if len(r.overruns) >= maxOverruns {
		clear(r.overruns)
	}
	r.overruns[f] = o
}

// isSeparate reports whether the message is to be a batch by itself, after either of those.
func (r *repeats) isSeparate(f fingerprint) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, noted := r.overruns[f]
	return noted
}

func (r *repeats) forget(f fingerprint) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.overruns, f)
}

// check says why the message is to be parked, or else whether it still runs.
func (r *repeats) check(f fingerprint) (running bool, park error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if o := r.overruns[f]; o.count >= parkAfterOverruns {
		return false, &millrace.PermanentError{Reason: millrace.ReasonConsumerTimeout, Err: fmt.Errorf(
			"the handler ran %d times for longer than the broker's consumer timeout of %v, so the message could not be acked, even if it succeeded: "+
				"raise Queue.ConsumerTimeout or the broker's consumer_timeout, or shorten the job", o.count, o.limit)}
	}
	return r.running[f] > 0, nil
}
