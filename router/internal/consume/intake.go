package consume

import (
	"fmt"
	"strconv"
	"time"
)

// Held deliveries make way for others only up to these limits.
const (
	maxHeld      = 10_000
	maxHeldBytes = 256 << 20
)

// wantedWindow is the prefetch that the consumer should have now.
func (c *consumer) wantedWindow() int {
	c.session.suspendedUntil = time.Time{}
	until := c.mail.suspendedUntil.Load()
	switch {
	case c.stopping.Err() != nil || c.mail.paused.Load():
		return 0
	case until == nil:
		return c.config.Prefetch
	case time.Now().Before(*until):
		c.session.suspendedUntil = *until
		return 0
	default:
		return 1
	}
}

// adjustIntake replaces the broker's consumer when its prefetch is to change,
// which a live one's cannot, or when held deliveries have used up half of it.
func (c *consumer) adjustIntake() error {
	s, window := c.session, c.wantedWindow()
	// A single active consumer that cancelled would lose its place.
	clogged := s.held > 0 && s.held*2 >= s.window && !c.layout.SingleActiveConsumer &&
		c.carried-c.active < maxHeld && c.heldBytes < maxHeldBytes
	if window != s.window || clogged {
		if err := c.reconsume(window); err != nil {
			return fmt.Errorf("consuming queue %q: %w", c.source, err)
		}
	}
	// A lone worker's message may yet come back, and must go ahead of these.
	if window == 0 && len(c.backlog) > 0 && (c.config.Workers > 1 || c.active == 0) {
		for _, p := range c.backlog {
			c.giveBack(p)
		}
		c.backlog = nil
	}
	return nil
}

func (c *consumer) reconsume(window int) (err error) {
	s := c.session
	defer c.bound(s.conn)()
	if s.window > 0 {
		if err := s.channel.Cancel(strconv.Itoa(s.generation), false); err != nil {
			return err
		}
		for raw := range s.deliveries {
			c.accept(raw)
		}
	}
	s.generation++
	s.window, s.held, s.deliveries = window, 0, nil
	if window == 0 {
		return nil
	}
	if err := s.channel.Qos(window, 0, false); err != nil {
		return err
	}
	s.deliveries, err = s.channel.Consume(c.queue(), strconv.Itoa(s.generation), false, false, false, false, nil)
	return err
}

// giveBack requeues p. The broker counts that as it would a crash.
func (c *consumer) giveBack(p *parcel) {
	c.session.ledger.settle(p.raw.DeliveryTag, returned)
	c.excusedUntil = time.Now().Add(excuse)
}
