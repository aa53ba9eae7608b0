package millrace

import (
	"context"
	"errors"
	"net"

	"github.com/millrace-go/millrace/internal/errtype"
)

// Reason says why a message was parked.
type Reason string

// The reasons for parking a message.
const (
	ReasonExhausted Reason = "exhausted" // its last attempt failed
	ReasonPermanent Reason = "permanent" // the error was not worth a retry
	ReasonMalformed Reason = "malformed" // the poison guard or a decoder refused it
	ReasonUnmatched Reason = "unmatched" // none of the handlers that share the queue wanted it
	ReasonCrash     Reason = "crash"     // it killed the process while it ran alone

	// ReasonConsumerTimeout is for a message whose handler kept it for longer than
	// the broker allows, so that it could never be acked.
	ReasonConsumerTimeout Reason = "consumer_timeout"

	// ReasonDeliveryLimit is for a message of an ordered queue that the broker was about
	// to drop, for having taken it back too often. The broker's own word is the same.
	ReasonDeliveryLimit Reason = "delivery_limit"

	// ReasonOverflow is only in events, for one that a listener's bounded queue has dropped.
	ReasonOverflow Reason = "overflow"

	// ReasonDiscarded is only in events; see [Discard].
	ReasonDiscarded Reason = "discarded"
)

// Category says whose problem a failure is.
type Category string

// The categories of failure.
const (
	CategoryTransient     Category = "transient"     // likely to pass by itself
	CategoryConfiguration Category = "configuration" // the service is set up wrongly
	CategoryData          Category = "data"          // the message is wrong
	CategoryBusiness      Category = "business"      // a rule forbids it
	CategoryExternal      Category = "external"      // another system failed
	CategoryUnknown       Category = "unknown"
)

// ErrTimeout is the failure of an attempt that outlasted its timeout.
var ErrTimeout = errors.New("millrace: the handler timed out")

// PermanentError is a failure that another attempt would not cure. The message
// is parked at once.
type PermanentError struct {
	Reason Reason
	Err    error
}

func (e *PermanentError) Error() string {
	if e.Err == nil {
		return string(e.Reason)
	}
	return e.Err.Error()
}

func (e *PermanentError) Unwrap() error { return e.Err }

// Permanent marks err as not worth a retry. Permanent(nil) is nil.
func Permanent(err error) error {
	if err == nil {
		return nil
	}
	return &PermanentError{Reason: ReasonPermanent, Err: err}
}

// Malformed is [Permanent] for a message that cannot be understood.
func Malformed(err error) error {
	if err == nil {
		return nil
	}
	return &PermanentError{Reason: ReasonMalformed, Err: err}
}

// Discard has the message dropped, with an event, instead of parked. It is gone
// for good. Discard(nil) is nil.
func Discard(err error) error {
	if err == nil {
		return nil
	}
	return &PermanentError{Reason: ReasonDiscarded, Err: err}
}

// IsPermanent reports whether err is or wraps a [PermanentError].
func IsPermanent(err error) bool {
	_, ok := errtype.As[*PermanentError](err)
	return ok
}

// Categorize labels err for the dead letter. It does not decide whether the
// message is retried. Categorize(nil, c) is nil.
func Categorize(err error, category Category) error {
	if err == nil {
		return nil
	}
	return &categorized{error: err, category: category}
}

type categorized struct {
	error
	category Category
}

func (e *categorized) Unwrap() error      { return e.error }
func (e *categorized) Category() Category { return e.category }

// CategoryOf derives a category from the types in err's chain, never from its
// text. An error with a method "Category() millrace.Category" names its own.
// Otherwise malformed and unmatched messages are data, the broker's consumer
// timeout is configuration, other timeouts are transient and network errors are external.
func CategoryOf(err error) Category {
	type labelled interface {
		error
		Category() Category
	}
	if e, ok := errtype.As[labelled](err); ok {
		return e.Category()
	}
	if e, ok := errtype.As[*PermanentError](err); ok && (e.Reason == ReasonMalformed || e.Reason == ReasonUnmatched) {
		return CategoryData
	}
	if e, ok := errtype.As[*PermanentError](err); ok && e.Reason == ReasonConsumerTimeout {
		return CategoryConfiguration
	}
	if errors.Is(err, ErrTimeout) || errors.Is(err, context.DeadlineExceeded) {
		return CategoryTransient
	}
	_, isOp := errtype.As[*net.OpError](err)
	_, isDNS := errtype.As[*net.DNSError](err)
	if isOp || isDNS {
		return CategoryExternal
	}
	return CategoryUnknown
}
