package link

import (
	"fmt"
	"slices"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

const (
	// askEvery is how often a caller that waits for a channel asks for one to be given up.
	askEvery = 10 * time.Millisecond
	// turnPatience is how long it waits while no channel changes hands.
	turnPatience = 10 * time.Second
)

// channels counts a connection's channels. Its account's lock guards it.
type channels struct {
	account *account
	wanted  chan struct{} // holds a token when a caller waits because of channel_max

	used, lasting       int
	grantedAt, openedAt time.Time
	refused             bool // the broker has closed the connection for the account's limit
}

func newChannels(address, user string) channels {
	return channels{account: accountOf(address, user), wanted: make(chan struct{}, 1)}
}

// ChannelMax is the number of channels agreed with the broker.
func (c *Conn) ChannelMax() int { return int(c.Config.ChannelMax) }

// Channel opens a channel that is soon closed, or is given up when it is [Conn.Wanted].
// At the connection's or the account's limit it waits its turn, so the caller must hold
// no other such channel. If no turn comes, the error is a [*LimitError].
func (c *Conn) Channel() (*amqp.Channel, error) { return c.open(0) }

// LastingChannel opens a channel that is kept, as a consumer's is. It fails with
// a [*LimitError] unless that leaves spare channels for callers of [Conn.Channel].
func (c *Conn) LastingChannel(spare int) (*amqp.Channel, error) {
	err := c.addLasting(spare)
	for tries := 0; err != nil && tries < 10; tries++ {
		time.Sleep(askEvery) // one that has just closed may still be counted
		err = c.addLasting(spare)
	}
	if err != nil {
		return nil, err
	}
	return c.open(1)
}

// Wanted returns two signals that a caller waits for a channel. Each reaches one
// receiver, which should close a channel that it can do without.
func (c *Conn) Wanted() (onConn, onAccount <-chan struct{}) {
	return c.channels.wanted, c.channels.account.wanted
}

// Crowded reports whether [Conn.Channel] would have to wait.
func (c *Conn) Crowded() bool {
	a := c.channels.account
	a.mu.Lock()
	defer a.mu.Unlock()
	return c.full() || a.full()
}

// Starving reports whether a caller has been waiting its turn for a second.
func (c *Conn) Starving() bool {
	a := c.channels.account
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.ContainsFunc(a.line, func(t *turn) bool { return t.conn == c && time.Since(t.since) > time.Second })
}

// LastOpened is when the broker last opened a channel, and so was reading the connection.
func (c *Conn) LastOpened() time.Time {
	a := c.channels.account
	a.mu.Lock()
	defer a.mu.Unlock()
	return c.channels.openedAt
}

func (c *Conn) addLasting(spare int) error {
	a := c.channels.account
	a.mu.Lock()
	defer a.mu.Unlock()
	if need := c.channels.lasting + 1 + spare; need > c.ChannelMax() {
		return c.overChannelMax(need)
	}
	if need := a.lasting + 1 + spare; !a.stretchTo(need) {
		return a.tooFew(need)
	}
	c.channels.lasting++
	a.lasting++
	return nil
}

// TooFewChannels returns the limit that rules out onConn channels on this connection, or
// inAll on all of the account's, or nil. It goes by what the broker has stated in the last
// minute, and not by what other processes hold.
func (c *Conn) TooFewChannels(onConn, inAll int) *LimitError {
	if onConn > c.ChannelMax() {
		return c.overChannelMax(onConn)
	}
	a := c.channels.account
	a.mu.Lock()
	defer a.mu.Unlock()
	if inAll <= max(a.limit, a.refusal.limit) || time.Since(a.refusedAt) > retryNeeded {
		return nil
	}
	return a.tooFewOf(a.refusal.limit, inAll)
}

func (c *Conn) overChannelMax(need int) *LimitError {
	return &LimitError{
		Text: fmt.Sprintf("the connection to %s needs %d channels, and channel_max is %d", c.Address, need, c.ChannelMax()),
		Fix:  fmt.Sprintf("raise channel_max to at least %d in rabbitmq.conf, and in the URL or Connection.Client if it is set there", need),
	}
}

// open takes over the count of lasting channels that addLasting has added: 0 or 1.
func (c *Conn) open(lasting int) (*amqp.Channel, error) {
	a := c.channels.account
	if err := c.awaitTurn(lasting); err != nil {
		c.release(0, lasting)
		return nil, err
	}
	ch, err := c.Connection.Channel()
	if err != nil {
		a.learn(c, err)
		c.release(1, lasting)
		if IsChannelLimit(err) {
			// It is no verdict on the caller's work, which may find a channel on the next connection.
			return nil, fmt.Errorf("%s: %w", err.Error(), amqp.ErrClosed)
		}
		return nil, err
	}
	a.mu.Lock()
	a.opened++
	c.channels.openedAt = time.Now()
	a.mu.Unlock()

	closed := ch.NotifyClose(make(chan *amqp.Error, 1))
	go func() { // it ends with the channel
		if cause := <-closed; cause != nil {
			a.learn(c, cause)
		}
		c.release(0, lasting)
		a.uncount()
		c.release(1, 0)
	}()
	return ch, nil
}

func (c *Conn) release(used, lasting int) {
	a := c.channels.account
	a.mu.Lock()
	defer a.mu.Unlock()
	c.channels.used, c.channels.lasting = c.channels.used-used, c.channels.lasting-lasting
	a.used, a.lasting = a.used-used, a.lasting-lasting
	a.grant()
}

// turn is a caller's place in line for a channel.
type turn struct {
	conn    *Conn
	lasting int
	since   time.Time
	granted chan struct{}
}

func (c *Conn) awaitTurn(lasting int) error {
	a, t := c.channels.account, &turn{conn: c, lasting: lasting, since: time.Now(), granted: make(chan struct{})}
	a.mu.Lock()
	a.line = append(a.line, t)
	a.mu.Unlock()
	for {
		if waiting, err := t.ask(); !waiting {
			return err
		}
		select {
		case <-t.granted:
			return nil
		case <-time.After(askEvery):
		}
	}
}

// ask signals that a channel is wanted, unless the turn has come or never will.
func (t *turn) ask() (waiting bool, err error) {
	c, a := t.conn, t.conn.channels.account
	a.mu.Lock()
	defer a.mu.Unlock()
	possible := a.stretchTo(a.lasting + 1 - t.lasting)
	a.grant()
	place := slices.Index(a.line, t)
	if place < 0 {
		return false, nil
	}
	wanted, grantedAt := a.wanted, a.grantedAt
	if c.full() {
		wanted, grantedAt = c.channels.wanted, c.channels.grantedAt
	}
	switch late := min(time.Since(t.since), time.Since(grantedAt)) > turnPatience; {
	case c.IsClosed():
		err = amqp.ErrClosed
	case !possible:
		err = a.tooFew(a.lasting + 1)
	case late && c.full():
		err = c.overChannelMax(c.channels.used + 1)
	case late:
		err = a.tooFew(a.used + 1)
	default:
		select {
		case wanted <- struct{}{}:
		default:
		}
		return true, nil
	}
	a.line = slices.Delete(a.line, place, place+1)
	return false, err
}

// full needs the account's lock.
func (c *Conn) full() bool { return c.channels.used >= c.ChannelMax() }
