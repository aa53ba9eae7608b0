package link

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/millrace-go/millrace/internal/backoff"
)

const (
	// The broker counts a channel for a moment after it has closed, and those of a
	// lost connection for longer.
	channelLag    = 20 * time.Millisecond
	connectionLag = 250 * time.Millisecond

	// A try for more channels than were last allowed may cost a connection. It is made
	// within retryNeeded for work that cannot do without, and otherwise after retryWanted.
	retryNeeded = time.Minute
	retryWanted = 10 * time.Minute
)

// account counts the channels that this process has for one user on one node. The limits
// on a user's and a node's channels are not negotiated and span connections: the broker
// closes whichever connection passes one. So all connections learn from that refusal.
type account struct {
	user   string
	wanted chan struct{} // holds a token when a caller waits because of limit

	mu        sync.Mutex
	line      []*turn
	used      int // granted and not yet released
	opened    int // of those, the ones that the broker has opened
	lasting   int
	grantedAt time.Time

	limit     int // what others leave of the stated one
	refusal   channelRefusal
	refusals  int
	refusedAt time.Time

	consumers int // on one channel
}

var accounts = struct {
	sync.Mutex
	known map[[2]string]*account
}{known: map[[2]string]*account{}}

func accountOf(address, user string) *account {
	accounts.Lock()
	defer accounts.Unlock()
	key := [2]string{address, user}
	if accounts.known[key] == nil {
		// Rotating credentials bring a new user each time.
		maps.DeleteFunc(accounts.known, func(_ [2]string, a *account) bool { return a.forsaken() })
		accounts.known[key] = &account{user: user, wanted: make(chan struct{}, 1), limit: math.MaxInt, consumers: math.MaxInt, grantedAt: time.Now()}
	}
	return accounts.known[key]
}

func (a *account) forsaken() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.used == 0 && time.Since(a.grantedAt) > time.Hour
}

// learn lowers a limit if err is the broker's refusal of a channel or a consumer on c.
func (a *account) learn(c *Conn, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if limit, ok := consumerLimitIn(err); ok {
		a.consumers = limit
	}
	refusal, ok := channelRefusalIn(err)
	if !ok {
		return
	}
	repeated := c.channels.refused || time.Since(a.refusedAt) < connectionLag
	if c.channels.refused = true; repeated {
		return
	}
	if refusal == a.refusal {
		a.limit = min(max(a.limit-1, 0), a.opened) // other processes have the rest
	} else {
		a.limit, a.refusals = refusal.limit, 0
	}
	a.refusal, a.refusals, a.refusedAt = refusal, a.refusals+1, time.Now()
}

// uncount returns when the broker should have stopped counting a closed channel.
func (a *account) uncount() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.refusals > 0 {
		lag := backoff.Exponential(a.refusals, channelLag, connectionLag/2)
		a.mu.Unlock()
		time.Sleep(lag)
		a.mu.Lock()
	}
	a.opened--
}

// The methods below need a.mu.

func (a *account) full() bool { return a.used >= a.limit || time.Since(a.refusedAt) < connectionLag }

// grant gives the free channels to those in line, the longest waiting first.
func (a *account) grant() {
	if a.used >= a.limit && a.limit < a.refusal.limit && len(a.line) > 0 && time.Since(a.refusedAt) > retryWanted {
		a.limit++
	}
	a.line = slices.DeleteFunc(a.line, func(t *turn) bool {
		if a.full() || t.conn.full() {
			return false
		}
		now := time.Now()
		a.used, a.grantedAt = a.used+1, now
		t.conn.channels.used, t.conn.channels.grantedAt = t.conn.channels.used+1, now
		close(t.granted)
		return true
	})
}

// stretchTo reports whether the limit allows need channels, or it is time to try if it does.
func (a *account) stretchTo(need int) bool {
	if need <= a.limit {
		return true
	}
	pause := retryNeeded
	if need <= a.refusal.limit {
		pause = backoff.Exponential(a.refusals, time.Second, retryNeeded)
	}
	if time.Since(a.refusedAt) > pause {
		a.limit = need
	}
	return need <= a.limit
}

func (a *account) tooFew(need int) *LimitError { return a.tooFewOf(a.limit, need) }

func (a *account) tooFewOf(allowed, need int) *LimitError {
	return &LimitError{
		Text: fmt.Sprintf("this process needs at least %d channels and can have %d: %s", need, allowed, a.refusal.reason),
		Fix:  a.refusal.fix(a.user, need+max(a.refusal.limit-allowed, 0)), // others keep what they have

		ofAccount: true,
	}
}
