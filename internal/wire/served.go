package wire

import (
	"fmt"
	"strings"
	"time"
	"unsafe"

	"github.com/ThreeDotsLabs/watermill/components/delay"
	"github.com/ThreeDotsLabs/watermill/message"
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

// noteServed records the delay that came with a delivery.
//
// A fresh delay can have the very same text, since "until" is cut to whole seconds.
// So the delivered values are made parts of the note's own string. Copies of the
// metadata share that memory, and a value that is set later does not.
func noteServed(md map[string]string) {
	note := strings.Clone(Delay(md))
	if note == "" {
		return
	}
	md[MetadataDelayServed] = note
	split := len(md[MetadataDelayUntil])
	if split > 0 {
		md[MetadataDelayUntil] = note[:split]
	}
	if split < len(note) {
		md[MetadataDelayFor] = note[split:]
	}
}

// isServed reports whether md has no delay but the one that it was delivered with.
func isServed(md map[string]string) bool {
	note, until, wait := md[MetadataDelayServed], md[MetadataDelayUntil], md[MetadataDelayFor]
	return len(note) == len(until)+len(wait) && sameMemory(until, note[:len(until)]) && sameMemory(wait, note[len(until):])
}

// sameMemory is for strings of one length.
func sameMemory(a, b string) bool { return a == "" || unsafe.StringData(a) == unsafe.StringData(b) }

// DueOf is [Due] that also sees a delay from delay.WithContext on a message that came
// with one. Watermill's delay publisher passes over such a message, as it has the metadata.
func DueOf(msg *message.Message, now time.Time) (time.Time, error) {
	if msg.Metadata[MetadataDelayServed] == "" || !isServed(msg.Metadata) {
		return Due(msg.Metadata, now)
	}
	// Only that publisher can read the context's delay, and it writes it to the metadata.
	blank := message.NewMessage("", nil)
	blank.SetContext(msg.Context())
	reader, _ := delay.NewPublisher(nowhere{}, delay.PublisherConfig{AllowNoDelay: true}) // neither call can fail
	_ = reader.Publish("", blank)
	return Due(blank.Metadata, now)
}

type nowhere struct{}

func (nowhere) Publish(string, ...*message.Message) error { return nil }
func (nowhere) Close() error                              { return nil }

// Due reads the metadata of Watermill's delay component, and returns the zero
// time if there is no wait. Its "until" is cut to whole seconds and its "for" is
// relative, so together they are more exact than either.
func Due(md map[string]string, now time.Time) (time.Time, error) {
	if Delay(md) == "" || isServed(md) {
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
