package consume

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/router/internal/permits"
	"github.com/millrace-go/millrace/router/internal/rate"
)

const (
	maxPerSecond = 1e9
	maxRefill    = 10 * 365 * 24 * time.Hour // of a burst

	// prefetchFor is for how long the prefetch has messages, under a limit without keys. What
	// waits in the broker is there for other replicas, and far from the consumer timeout.
	prefetchFor = 2 * time.Second
)

// Rate is router.Rate.
type Rate struct {
	PerSecond float64
	Burst     int
	Shared    string
	Key       func(*message.Message) string
}

// Limit has the default burst.
func (r *Rate) Limit() rate.Limit { return rate.Limit{PerSecond: r.PerSecond, Burst: max(r.Burst, 1)} }

// valid is false for a rate that has no interval, and that checkRate refuses.
func (r *Rate) valid() bool {
	return r.PerSecond <= maxPerSecond && r.PerSecond*maxRefill.Seconds() >= 1
}

// KeyOf calls Key, which may write to msg's metadata. If that panics, the key is empty.
func (r *Rate) KeyOf(msg *message.Message, reporter report.Reporter) (name string) {
	reporter.Hook("Rate.Key", func() { name = r.Key(msg) })
	return name
}

// checkRate keeps a copy, so that a later change of the user's has no effect.
func (c *Config) checkRate() error {
	if c.Rate == nil {
		return nil
	}
	own := *c.Rate
	switch c.Rate = &own; {
	case !(own.PerSecond > 0 && own.PerSecond <= maxPerSecond):
		return fmt.Errorf("field Rate.PerSecond is %v: use a positive number up to %v, such as 100, or 1.0/60 for one a minute; for no limit leave Rate out", own.PerSecond, maxPerSecond)
	case own.Burst < 0:
		return fmt.Errorf("field Rate.Burst is %d: use a positive number, or 0 for the default of 1", own.Burst)
	case float64(own.Limit().Burst)/own.PerSecond > maxRefill.Seconds():
		return errors.New("field Rate would take over ten years to allow its Burst again: raise PerSecond, or lower Burst")
	case own.Shared != "":
		return permits.Check(own.Shared, own.Limit())
	}
	return nil
}

// limitRate adds the rate to m, and lowers its prefetch to what can soon start or be running.
func (c *Config) limitRate(m *machine.Config) {
	r := c.Rate
	if r == nil {
		return
	}
	m.Rate = &machine.Rate{Limit: r.Limit(), Keyed: r.Key != nil, Shared: r.Shared != "", Screen: c.Stack.Dedup != nil && !c.AtMostOnce}
	m.WidePrefetch = 0
	// Other keys are to pass those that wait, and replicas that hand a queue over must agree on the prefetch.
	if m.Rate.Keyed && !m.Serial || m.SingleActive || m.Order != nil {
		return
	}
	longest := cmp.Or(max(c.Stack.Timeout, 0), m.ConsumerTimeout)
	if c.Batch != nil {
		longest += c.Batch.Wait
	}
	running := r.PerSecond * longest.Seconds()
	if !c.AckManual {
		running = min(running, float64(c.Workers))
	}
	m.Prefetch = int(min(float64(m.Prefetch), math.Floor(float64(m.Rate.Burst)+running+r.PerSecond*prefetchFor.Seconds())))
	// A quorum queue may shuffle what is handed back, so one worker takes no more than will have
	// started by then, even after its burst. A single message keeps its place.
	if m.Serial && !c.AckManual {
		m.Prefetch = int(min(float64(m.Prefetch), max(r.PerSecond*m.ConsumerTimeout.Seconds()/4, 1)))
	}
}
