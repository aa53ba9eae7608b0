package testbroker

import (
	"bytes"
	"context"
	"net"
	"sync"
	"time"
)

// conditions are the faults in force. The zero value is a healthy network.
type conditions struct {
	holdRequests, holdReplies bool
	latency                   time.Duration
	limited                   bool
	limit                     int
}

// faults is the state that a proxy shares with its links.
type faults struct {
	mu      sync.Mutex
	now     conditions
	changed chan struct{} // closed and replaced by update
}

func (f *faults) update(change func(*conditions)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change(&f.now)
	close(f.changed)
	f.changed = make(chan struct{})
}

func (f *faults) watch() (now conditions, changed <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.now, f.changed
}

// chunk is what one read gave. The zero value is the sender's close.
type chunk struct {
	data []byte
	at   time.Time
}

// carry passes on one direction of a link, and returns once from is closed. When
// the sender closes or the link is cut, it closes to.
func (f *faults) carry(link context.Context, from, to net.Conn, fromBroker bool) {
	chunks := make(chan chunk, 64) // so that they serve their latency together
	go func() {
		defer close(chunks)
		for buffer := make([]byte, 32<<10); ; {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			chunks <- chunk{bytes.Clone(buffer[:n]), time.Now()}
		}
	}()

	atStart, _ := f.watch()
	limited, left := atStart.limited && fromBroker, atStart.limit
	for !limited || left > 0 {
		c, open := <-chunks
		if !f.hold(link, c, fromBroker) || !open {
			break
		}
		if limited {
			c.data = c.data[:min(left, len(c.data))]
			left -= len(c.data)
		}
		if _, err := to.Write(c.data); err != nil {
			break
		}
	}
	_ = to.Close()
	for range chunks { // Discarding frees the reader.
	}
}

// hold waits until c may pass, and returns false if the link is cut first.
func (f *faults) hold(link context.Context, c chunk, fromBroker bool) bool {
	for {
		now, changed := f.watch()
		if link.Err() != nil { // after watch: a Restore that follows a Cut must let nothing through
			return false
		}
		silent := now.holdRequests
		if fromBroker {
			silent = now.holdReplies
		}
		var due <-chan time.Time
		if !silent {
			wait := now.latency - time.Since(c.at)
			if c.data == nil || wait <= 0 {
				return true
			}
			due = time.After(wait)
		}
		select {
		case <-due:
		case <-changed:
		case <-link.Done():
		}
	}
}
