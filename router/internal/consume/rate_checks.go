package consume

import (
	"fmt"
	"math"
	"time"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/topology"
)

// FitsInPlace returns an error if a message that stays unacked through its retries may have to go back
// to the broker before it has had their permits. It would start them again, and so never be parked.
func (r *Rate) FitsInPlace(retry topology.Retry, timeout, consumerTimeout time.Duration) error {
	if retry.Attempts <= 1 || !r.valid() {
		return nil
	}
	interval, gaps := r.Limit().Interval(), make([]time.Duration, len(retry.Delays))
	for i, delay := range retry.Delays {
		gaps[i] = max(interval, delay+max(timeout, 0))
	}
	// A burst is no help: a backlog has used it up.
	needs, has := interval+backoff.Total(retry.Attempts, 0, gaps), consumerTimeout/4*3
	if needs < has {
		return nil
	}
	return fmt.Errorf("a message stays unacked through its %d attempts, whose permits and delays may take %v, "+
		"but after %v it goes back to the broker, ahead of the consumer timeout, and starts them again", retry.Attempts, needs.Round(time.Millisecond), has)
}

func (c *Config) fitsInPlace(consumerTimeout time.Duration) error {
	if c.Rate == nil || c.Order != nil || c.Stack.Queue.Retry.Layout != topology.RetryInPlace && !c.Stack.InProcess {
		return nil
	}
	return c.Rate.FitsInPlace(c.Stack.Queue.WithDefaults().Retry, c.Stack.Timeout, consumerTimeout)
}

const inPlaceFix = "raise Rate.PerSecond, lower Queue.Retry, or set Order, which keeps count of the attempts"

// checkRateInPlace follows fillOrder.
func (c *Config) checkRateInPlace() error {
	if err := c.fitsInPlace(c.consumerTimeout()); err != nil {
		return fmt.Errorf("field Rate is too low for RetryInPlace: %w: use RetryByCopy, %s", err, inPlaceFix)
	}
	return nil
}

// warnOfRateKey names a Rate.Key that cannot do half of its job.
func warnOfRateKey(q *queue) {
	c := &q.config
	if c.Rate == nil || c.Rate.Key == nil {
		return
	}
	var fix string
	switch {
	case c.Order != nil && c.Order.Key == nil:
		fix = "give Order a Key, or set it to nil"
	case c.Order == nil && c.Workers == 1 && c.Adopted != nil:
		fix = "in Configure, give Order a Key, or set it to nil and raise Workers"
	case c.Order == nil && c.Workers == 1:
		fix = "raise Workers, or set an Order with a Key"
	default:
		return
	}
	q.report.Log().Warn("millrace: the queue is handled one message at a time, so a message that waits for its Rate.Key's permit holds up all other keys: "+fix, "queue", q.name)
}

// warnOfRateWaits names what waiting for permits would cost under this consumer timeout. It is called
// at start-up, and again if the broker turns out to have another.
func warnOfRateWaits(s *source, consumerTimeout time.Duration) {
	c, found, conn := &s.config, s.facts.Load(), s.link.Current()
	if c.Rate == nil {
		return
	}
	if err := c.fitsInPlace(consumerTimeout); err != nil {
		s.report.Log().Warn("millrace: a message that keeps failing may be retried for ever, since the Rate is too low: "+inPlaceFix, "queue", s.name, "reason", err)
	}
	// VerifyOnly is how the user says that a policy has lifted the limit.
	if found == nil || conn == nil || s.layout.Declare == topology.VerifyOnly && c.counted() && !found.HasOwnLimit() {
		return
	}
	limit, m := found.DeliveryLimit(wire.Text(conn.Properties["version"])), c.machine(1)
	each := returnsPerPlace(&m, found.KeepConsumer, consumerTimeout)
	// The other half is for deploys and faults.
	if returns := math.Floor(each * float64(m.Prefetch)); limit > 0 && returns*2 >= float64(limit) {
		fix := "raise Rate.PerSecond"
		if most := math.Ceil(float64(limit)/2/each) - 1; most >= 1 {
			fix += fmt.Sprintf(", or lower Prefetch (and Workers) to %.0f", most)
			if m.Order != nil { // a lower one shuffles what was handed over
				fix += " while the queue is empty"
			}
		}
		s.report.Log().Warn("millrace: a message that waits for a permit goes back to the broker before each consumer timeout, and may reach the delivery limit "+
			"of this quorum queue unhandled: lift that limit with the policy, "+fix,
			"queue", s.name, "prefetch", m.Prefetch, "returns", returns, "delivery_limit", limit, "policy", wire.DeliveryLimitPolicy(conn.Config.Vhost, s.name))
	}
}

// returnsPerPlace is how often a message goes back to the broker for each of its key's that is ahead of it.
func returnsPerPlace(m *machine.Config, keepsConsumer bool, consumerTimeout time.Duration) float64 {
	every := consumerTimeout / 2
	switch r := m.Rate; {
	case m.Order != nil:
		every = machine.HoldLimit(consumerTimeout)
	case !r.Keyed && !r.Shared && !m.SingleActive && !keepsConsumer: // it takes nothing until a permit is near
		every = max(every, r.Interval())
	}
	return m.Rate.Interval().Seconds() / every.Seconds()
}
