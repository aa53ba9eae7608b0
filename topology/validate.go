package topology

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// The broker's own limits.
const (
	maxNameBytes = 255
	maxTTL       = 10 * 365 * 24 * time.Hour
)

// Validate reports everything in q that the broker would refuse, would ignore,
// or could lose messages over. Each problem names the field and the fix.
func (q Queue) Validate() error {
	if q.Name == "" {
		return errors.New("topology: Queue.Name is empty: name the work queue")
	}
	v := validator{subject: fmt.Sprintf("queue %q", q.Name), queue: q.WithDefaults()}
	v.checkNames()
	v.checkOptions()
	v.checkRetry()
	v.checkDeadLetter()
	v.checkBindings()
	v.checkPriorities()
	v.checkOrder()
	if q.Priorities && len(v.problems) == 0 {
		for _, level := range q.Levels() {
			if err := level.Validate(); err != nil {
				return err
			}
		}
	}
	return errors.Join(v.problems...)
}

// validator collects the problems of a queue whose defaults are filled in.
type validator struct {
	subject  string
	queue    Queue
	problems []error
}

func (v *validator) fail(field, format string, args ...any) {
	v.problems = append(v.problems,
		fmt.Errorf("topology: %s: %s %s", v.subject, field, fmt.Sprintf(format, args...)))
}

// checkNames stops at the first bad name, since the derived ones would repeat it.
func (v *validator) checkNames() {
	q, dead := v.queue, v.queue.DeadLetter
	derived := []string{q.SuspectsQueue()}
	if q.Ordered {
		derived = append(derived, q.NotesQueue())
	}
	for _, delay := range q.Retry.queuedDelays() {
		derived = append(derived, q.RetryQueue(delay))
	}
	longest := slices.MaxFunc(derived, func(a, b string) int { return len(a) - len(b) })
	if len(longest) > maxNameBytes {
		suffix := strings.TrimPrefix(longest, q.Name)
		v.fail("Name", "is %d bytes, and with the side queue's suffix %q exceeds the broker's %d: shorten it to %d",
			len(q.Name), suffix, maxNameBytes, maxNameBytes-len(suffix))
		return
	}
	if !v.checkName("Name", q.Name) || !v.checkUnreserved("Name", q.Name) ||
		!v.checkName("DeadLetter.Queue", dead.Queue) || !v.checkUnreserved("DeadLetter.Queue", dead.Queue) ||
		!v.checkName("DeadLetter.Exchange", dead.Exchange) || !v.checkName("DeadLetter.Key", dead.Key) {
		return
	}
	if dead.Queue == q.Name || slices.Contains(derived, dead.Queue) {
		v.fail("DeadLetter.Queue", "is %q, which is the work queue or another of its side queues: choose another name", dead.Queue)
	}
}

func (v *validator) checkName(field, name string) bool {
	switch {
	case len(name) > maxNameBytes:
		v.fail(field, "is %d bytes: shorten it to %d", len(name), maxNameBytes)
	case !utf8.ValidString(name):
		v.fail(field, "is not valid UTF-8: remove the stray bytes")
	case strings.ContainsAny(name, "\r\n"):
		v.fail(field, "has a line break, which the broker would strip: remove it")
	default:
		return true
	}
	return false
}

func (v *validator) checkUnreserved(field, queue string) bool {
	// The dot catches a plain "amq", whose side queues would be refused.
	if strings.HasPrefix(queue+".", reservedPrefix) {
		v.fail(field, "falls under the prefix %q, which the broker reserves: choose another name", reservedPrefix)
		return false
	}
	return true
}

func (v *validator) checkOptions() {
	q := v.queue
	if q.Type < Quorum || q.Type > Plain {
		v.fail("Type", "is %d: use Quorum, Classic or Plain", q.Type)
	}
	if q.Declare < Everything || q.Declare > VerifyOnly {
		v.fail("Declare", "is %d: use Everything, SideQueuesOnly or VerifyOnly", q.Declare)
	}
	if q.Type == Plain && (q.TTL != 0 || q.MaxLength != 0 || q.MaxPriority != 0 || q.SingleActiveConsumer || q.Retry.Layout == RetryByReject) {
		v.fail("Type", "is Plain, which has no arguments for TTL, MaxLength, MaxPriority, SingleActiveConsumer or RetryByReject: use Classic")
	}
	if q.Declare == SideQueuesOnly {
		refuse := func(field string, set bool) {
			if set {
				v.fail(field, "has no effect with SideQueuesOnly, which leaves the work queue as it is: "+
					"remove it, and set it where that queue is declared")
			}
		}
		refuse("TTL", q.TTL != 0)
		refuse("MaxLength", q.MaxLength != 0)
		refuse("MaxPriority", q.MaxPriority != 0)
		refuse("SingleActiveConsumer", q.SingleActiveConsumer && !q.Ordered)
		refuse("ConsumerTimeout", q.ConsumerTimeout != 0)
		return
	}
	v.checkDuration("TTL", q.TTL)
	v.checkLength("MaxLength", q.MaxLength)
	if q.MaxPriority > 0 && q.Type == Quorum {
		v.fail("MaxPriority", "is refused by quorum queues: set Type to Classic, or remove it")
	}
	v.checkDuration("ConsumerTimeout", q.ConsumerTimeout)
	if q.ConsumerTimeout > 0 && q.Type != Quorum {
		v.fail("ConsumerTimeout", "is refused on classic queues from RabbitMQ 4.3.2: set Type to Quorum, "+
			"or remove it and raise the broker's consumer_timeout")
	}
}

func (v *validator) checkDuration(field string, d time.Duration) {
	switch {
	case d < 0:
		v.fail(field, "is %v: use zero or more", d)
	case d > maxTTL:
		v.fail(field, "is %v: use at most %v, the broker's limit of 10 years", d, maxTTL)
	case d%time.Millisecond != 0:
		v.fail(field, "is %v: use whole milliseconds, such as 5*time.Second", d)
	}
}

func (v *validator) checkLength(field string, n int) {
	if n < 0 {
		v.fail(field, "is %d: use a positive number, or zero for no limit", n)
	}
}

func (v *validator) checkRetry() {
	r := v.queue.Retry
	if r.Attempts < 0 {
		v.fail("Retry.Attempts", "is %d: use 1 for no retries, or more", r.Attempts)
	}
	for i, delay := range r.usedDelays() {
		v.checkDuration(fmt.Sprintf("Retry.Delays[%d]", i), delay)
	}
	switch r.Layout {
	case RetryByCopy:
		if n := len(r.queuedDelays()); n > maxRetryQueues {
			v.fail("Retry.Delays", "needs %d retry queues: use at most %d distinct delays (the last one repeats)", n, maxRetryQueues)
		}
	case RetryByReject:
		v.checkRetryByReject()
	case RetryInPlace:
	default:
		v.fail("Retry.Layout", "is %d: use RetryByCopy, RetryByReject or RetryInPlace", r.Layout)
	}
}

func (v *validator) checkRetryByReject() {
	q, delays := v.queue, v.queue.Retry.Delays
	if slices.Min(delays) != slices.Max(delays) {
		v.fail("Retry.Delays", "has several delays, but RetryByReject has one retry queue: give one delay, or use RetryByCopy")
	} else if delays[0] == 0 {
		v.fail("Retry.Delays", "is zero, but RetryByReject always waits in its retry queue: give at least 1ms, or use RetryByCopy")
	}
	if q.TTL != 0 {
		v.fail("TTL", "cannot be used with RetryByReject: an expired message would go to %q, and the broker, "+
			"seeing a cycle, would never send it back: remove it, or use RetryByCopy", q.RetryQueue(0))
	}
	if q.Declare == SideQueuesOnly {
		v.fail("Retry.Layout", "RetryByReject cannot be used with SideQueuesOnly: unless the work queue dead-letters to %q, "+
			"a retry would delete the message: use RetryByCopy, or let Millrace declare the work queue", q.RetryQueue(0))
	}
}

func (v *validator) checkDeadLetter() {
	dead := v.queue.DeadLetter
	if dead.Kind != Fanout && dead.Kind != Direct && dead.Kind != Topic {
		v.fail("DeadLetter.Kind", "is %q: use Fanout, Direct or Topic", dead.Kind)
	}
	v.checkDuration("DeadLetter.TTL", dead.TTL)
	v.checkLength("DeadLetter.MaxLength", dead.MaxLength)
}
