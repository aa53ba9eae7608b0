package topology

import (
	"fmt"
	"time"
)

const (
	deadLetterSuffix = ".dlq"
	retrySuffix      = ".retry"
	suspectsSuffix   = ".suspects"
	notesSuffix      = ".notes"

	// reservedPrefix starts the names that only the broker may create.
	reservedPrefix = "amq."
)

// RetryQueue returns the name of the queue in which a message waits for delay,
// such as "orders.retry.10s" or "orders.retry.1500ms". Without a delay, and with
// [RetryInPlace], it is the work queue itself. With [RetryByReject] it is always
// "orders.retry".
func (q Queue) RetryQueue(delay time.Duration) string {
	switch {
	case q.Retry.Layout == RetryByReject:
		return q.Name + retrySuffix
	case delay <= 0 || q.Ordered || q.Retry.Layout == RetryInPlace:
		return q.Name
	default:
		return q.Name + retrySuffix + "." + formatDelay(delay)
	}
}

// SuspectsQueue returns the name of the queue, such as "orders.suspects", where
// Millrace's subscriber sets aside messages that may have killed the process,
// to run them one at a time.
func (q Queue) SuspectsQueue() string {
	return q.Name + suspectsSuffix
}

// NotesQueue returns the name of the queue, such as "orders.notes", in which the
// consumer of an Ordered queue leaves a note for the one that takes over: which
// messages have used attempts, and which were running if it died.
func (q Queue) NotesQueue() string {
	return q.Name + notesSuffix
}

// formatDelay writes d in the largest unit that divides it. The result is part
// of queue names on users' brokers, so it must never change.
func formatDelay(d time.Duration) string {
	switch {
	case d%time.Hour == 0:
		return fmt.Sprintf("%dh", d/time.Hour)
	case d%time.Minute == 0:
		return fmt.Sprintf("%dm", d/time.Minute)
	case d%time.Second == 0:
		return fmt.Sprintf("%ds", d/time.Second)
	case d%time.Millisecond == 0:
		return fmt.Sprintf("%dms", d/time.Millisecond)
	default:
		return fmt.Sprintf("%dns", int64(d))
	}
}
