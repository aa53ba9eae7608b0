package router

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/telemetry"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/middleware"
)

// JobType is the handler of one type of job.
type JobType struct {
	// Type is what publisher.Job's is: the message's AMQP type.
	Type string

	// Handler is usually made by [Typed].
	Handler message.NoPublishHandlerFunc

	// Timeout and Attempts default to the consumer's. A job can override both.
	Timeout  time.Duration
	Attempts int
}

// HandleJobs is [Router.Handle] with a handler for each type of job. A job of
// any other type uses its attempts, since during a deploy another replica may know
// the type, and is then parked as unmatched.
func (r *Router) HandleJobs(c Consumer, types ...JobType) error {
	byType, err := indexJobs(types)
	if err != nil {
		return fmt.Errorf("router: Consumer %q: %w", cmp.Or(c.Name, c.Queue.Name), err)
	}
	attempts := c.Queue.WithDefaults().Retry.Attempts
	usual := middleware.Limits{Timeout: cmp.Or(c.Timeout, middleware.DefaultTimeout), Attempts: attempts}
	// The layout and the prefetch must suit the most demanding type.
	longest := usual.Timeout
	for _, t := range types {
		if t.Attempts > attempts && c.Queue.Retry.Attempts >= 0 {
			attempts, c.Queue.Retry.Attempts = t.Attempts, t.Attempts
		}
		if longest != NoTimeout && (t.Timeout == NoTimeout || t.Timeout > longest) {
			longest = t.Timeout
		}
	}
	if usual.Timeout >= time.Millisecond {
		c.Timeout = longest
	}

	limits := func(msg *message.Message) middleware.Limits {
		if c.Ack == AckAtMostOnce {
			return limitsOf(msg, byType, usual, 1)
		}
		return limitsOf(msg, byType, usual, wire.MaxJobAttempts)
	}
	meter := telemetry.New(r.config.Telemetry)
	return r.add(c, extras{limits: limits}, withoutOutput(func(msg *message.Message) error {
		kind := msg.Metadata[millrace.MetadataType]
		if t, known := byType[kind]; known {
			if queue, waited, first := timeInQueue(msg); first {
				meter.JobWaited(msg.Context(), queue, cmp.Or(c.Name, c.Queue.Name), kind, waited)
			}
			return t.Handler(msg)
		}
		return delivery.Unmatched(fmt.Errorf("no handler for job type %.255q", kind))
	}))
}

// timeInQueue is for a job's first run: how long ago it was due, by its sender's clock.
func timeInQueue(msg *message.Message) (queue string, waited time.Duration, first bool) {
	control, ok := msg.Context().Value(delivery.Key{}).(delivery.Control)
	md := msg.Metadata
	if !ok || md[millrace.HeaderWorkQueue] == control.Queue() {
		return "", 0, false
	}
	// Other senders may have set a timestamp.
	due, err := time.Parse(time.RFC3339, cmp.Or(md[millrace.HeaderJobDue], md[wire.HeaderTick], md[wire.MetadataDelayUntil], md[millrace.MetadataTimestamp]))
	return control.Queue(), max(time.Since(due), 0), err == nil
}

func indexJobs(types []JobType) (map[string]JobType, error) {
	if len(types) == 0 {
		return nil, errors.New("there is no JobType: give at least one")
	}
	byType := map[string]JobType{}
	for _, t := range types {
		_, twice := byType[t.Type]
		switch {
		case t.Type == "" || twice:
			return nil, fmt.Errorf("JobType.Type is %q: give each its own name", t.Type)
		case t.Handler == nil:
			return nil, fmt.Errorf("JobType %q: Handler is nil", t.Type)
		case t.Attempts < 0:
			return nil, fmt.Errorf("JobType %q: Attempts is %d: use a positive number, or 0 for the consumer's", t.Type, t.Attempts)
		case t.Timeout != 0 && t.Timeout != NoTimeout && t.Timeout < time.Millisecond:
			return nil, fmt.Errorf("JobType %q: Timeout is %v: use a duration such as time.Minute, or 0 for the consumer's", t.Type, t.Timeout)
		}
		byType[t.Type] = t
	}
	return byType, nil
}

// limitsOf ignores an override that is garbage, and caps one that is too large.
func limitsOf(msg *message.Message, byType map[string]JobType, usual middleware.Limits, maxAttempts int) middleware.Limits {
	t, known := byType[msg.Metadata[millrace.MetadataType]]
	limits := middleware.Limits{Timeout: cmp.Or(t.Timeout, usual.Timeout), Attempts: cmp.Or(t.Attempts, usual.Attempts)}
	if text := msg.Metadata[millrace.HeaderJobTimeout]; text != "" {
		if d, err := time.ParseDuration(text); err == nil && d >= time.Millisecond {
			limits.Timeout = min(d, wire.MaxJobTimeout)
		}
	}
	if n := wire.Count(msg.Metadata[millrace.HeaderJobAttempts]); n > 0 && (known || n > limits.Attempts) {
		limits.Attempts = n // one that has not run needs no guard against running again
	}
	limits.Attempts = min(limits.Attempts, maxAttempts)
	return limits
}
