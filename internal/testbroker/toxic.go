package testbroker

import (
	"sync"
	"time"

	"github.com/Shopify/toxiproxy/v2/stream"
	"github.com/Shopify/toxiproxy/v2/toxics"
)

const toxicType = "testbroker"

func init() { toxics.Register(toxicType, new(toxic)) }

// conditions are the faults in force. The zero value is a healthy network.
type conditions struct {
	holdRequests, holdReplies bool
	down                      bool // for a link that was accepted as the proxy stopped
	latency                   time.Duration
	limited                   bool
	limit                     int
}

// faults is the state that a proxy shares with its links.
type faults struct {
	mu      sync.Mutex
	now     conditions
	changed chan struct{} // closed and replaced by update
	severed chan struct{} // closed and replaced by cut
}

func newFaults() *faults {
	return &faults{changed: make(chan struct{}), severed: make(chan struct{})}
}

func (f *faults) update(change func(*conditions)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change(&f.now)
	close(f.changed)
	f.changed = make(chan struct{})
}

func (f *faults) cut() {
	f.mu.Lock()
	defer f.mu.Unlock()
	close(f.severed)
	f.severed = make(chan struct{})
}

func (f *faults) watch() (now conditions, changed, severed <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.now, f.changed, f.severed
}

// toxic applies faults to one direction of every link. Toxiproxy's own toxics
// will not do: they leave goroutines blocked when a link dies with data in it,
// and its silence discards bytes, so the link cannot resume. This one is never
// updated or removed, and so is never interrupted.
type toxic struct {
	faults     *faults
	fromBroker bool
}

// GetBufferSize lets chunks serve their latency together.
func (*toxic) GetBufferSize() int { return 64 }

// Pipe carries one link's data until the link ends.
func (x *toxic) Pipe(stub *toxics.ToxicStub) {
	x.forward(stub)
	stub.Close()
	for range stub.Input { // Discarding frees the goroutines that feed the stub.
	}
}

func (x *toxic) forward(stub *toxics.ToxicStub) {
	atStart, _, severed := x.faults.watch()
	limited, left := atStart.limited && x.fromBroker, atStart.limit
	for !atStart.down && (!limited || left > 0) {
		var chunk *stream.StreamChunk // nil once the sender has closed
		select {
		case chunk = <-stub.Input:
		case <-severed:
			return
		}
		if !x.hold(chunk, severed) || chunk == nil {
			return
		}
		if limited {
			chunk.Data = chunk.Data[:min(left, len(chunk.Data))]
			left -= len(chunk.Data)
		}
		select {
		case stub.Output <- chunk:
		case <-severed:
			return
		}
	}
}

// hold waits until chunk may pass, and returns false if the link is cut first.
func (x *toxic) hold(chunk *stream.StreamChunk, severed <-chan struct{}) bool {
	for {
		now, changed, current := x.faults.watch()
		if current != severed {
			return false
		}
		silent := now.holdRequests
		if x.fromBroker {
			silent = now.holdReplies
		}
		var due <-chan time.Time
		if !silent {
			if chunk == nil || time.Since(chunk.Timestamp) >= now.latency {
				return true
			}
			due = time.After(now.latency - time.Since(chunk.Timestamp))
		}
		select {
		case <-due:
		case <-changed:
		case <-severed:
		}
	}
}
