package health

import (
	"fmt"

	"github.com/millrace-go/millrace"
)

// rateHazards names what makes one key wait for others. Waiting itself is what a limit is for.
// They are hazards so that they make one finding with those of a shared limit.
func rateHazards(c millrace.ConsumerStatus) (found []millrace.Hazard) {
	warn := func(text, fix string) {
		found = append(found, millrace.Hazard{Kind: millrace.HazardRate, Severity: millrace.SeverityWarning, Queue: c.Queue, Text: text, Fix: fix})
	}
	if r := c.Rate; r != nil && r.Full {
		text := fmt.Sprintf("%d messages wait for a permit and leave no room, so other keys may wait behind them in the broker", r.Waiting)
		if r.LargestKey != "" {
			text += fmt.Sprintf("; key %.80q has %d", r.LargestKey, r.LargestMessages)
		}
		warn(text, "raise Rate.PerSecond or Prefetch, or send the busiest keys to a queue of their own")
	}
	if r := c.Rate; r != nil && r.Crowded {
		warn("so many keys have used permits lately that new keys wait until others' buckets are full again",
			"have Rate.Key return fewer keys, or shorten Burst / PerSecond")
	}
	return found
}
