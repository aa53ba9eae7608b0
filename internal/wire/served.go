package wire

import (
	"fmt"
	"time"
)

// Metadata of Watermill's delay component.
const (
	MetadataDelayFor   = "_watermill_delayed_for"
	MetadataDelayUntil = "_watermill_delayed_until"
	// MetadataDelayServed is what [Delay] gave on delivery.
	MetadataDelayServed = "_amqp_delay_served"
)

// Delay sums up the delay that md asks for, or is "".
func Delay(md map[string]string) string { return md[MetadataDelayUntil] + md[MetadataDelayFor] }

// Due reads the metadata of Watermill's delay component, and returns the zero
// time if there is no wait. Its "until" is cut to whole seconds and its "for" is
// relative, so together they are more exact than either.
func Due(md map[string]string, now time.Time) (time.Time, error) {
	if asked := Delay(md); asked == "" || asked == md[MetadataDelayServed] {
		return time.Time{}, nil
	}
	var wait time.Duration
	var err error
	text := md[MetadataDelayFor]
	relative := text != ""
	if relative {
		if wait, err = time.ParseDuration(text); err != nil {
			return time.Time{}, fmt.Errorf("metadata %s is %.40q: use a duration such as 90s", MetadataDelayFor, text)
		}
	}
	if text := md[MetadataDelayUntil]; text != "" {
		until, err := time.Parse(time.RFC3339, text)
		if err != nil {
			return time.Time{}, fmt.Errorf("metadata %s is %.40q: use RFC 3339", MetadataDelayUntil, text)
		}
		if earliest := until.Sub(now); relative {
			wait = min(max(wait, earliest), until.Add(time.Second).Sub(now))
		} else {
			wait = earliest
		}
	}
	if wait <= 0 {
		return time.Time{}, nil
	}
	return now.Add(wait), nil
}
