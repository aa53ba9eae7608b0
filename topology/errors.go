package topology

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/errtype"
)

var (
	// ErrConflict matches every [*ConflictError].
	ErrConflict = errors.New("topology: conflict with what is on the broker")

	// ErrMissing means that a queue or exchange which Millrace was told not to
	// declare, by [VerifyOnly], [SideQueuesOnly] or [Binding.Existing], does not exist.
	ErrMissing = errors.New("topology: missing from the broker")
)

const (
	queueResource    = "queue"
	exchangeResource = "exchange"
)

// resource names a queue or an exchange.
type resource struct{ kind, name string }

func (r resource) String() string { return fmt.Sprintf("%s %q", r.kind, r.name) }

// refusal returns the broker's refusal in err, if it has this reply code.
func refusal(err error, code int) *amqp091.Error {
	if e, ok := errtype.As[*amqp091.Error](err); ok && e.Code == code {
		return e
	}
	return nil
}

// explain adds the failed action to err, and the permissions that it needs if
// those were the trouble.
func explain(action, needs string, err error) error {
	switch {
	case err == nil:
		return nil
	case refusal(err, amqp091.AccessRefused) != nil:
		return fmt.Errorf("topology: %s: permission refused: grant the account %s, "+
			"or have the layout created for it and set Declare to VerifyOnly: %w", action, needs, err)
	default:
		return unexplained(action, err)
	}
}

// unexplained adds the failed action to err. RabbitMQ 3.13 fails as it words a
// refusal that has letters beyond Latin-1, and closes the connection instead.
func unexplained(action string, err error) error {
	if refusal(err, amqp091.InternalError) != nil && strings.ContainsFunc(action, func(r rune) bool { return r > unicode.MaxLatin1 }) {
		action += ": it may be missing, exist with other arguments or be forbidden, which RabbitMQ 3.13 cannot say of a name beyond Latin-1"
	}
	return fmt.Errorf("topology: %s: %w", action, err)
}

// explainCheck explains the failure of a passive declaration.
func explainCheck(r resource, mode DeclareMode, err error) error {
	notFound := refusal(err, amqp091.NotFound)
	switch {
	case err == nil:
		return nil
	// The broker also answers 404 for a queue that exists but whose node is
	// down. That may pass, so it must not read as ErrMissing.
	case notFound != nil && strings.HasPrefix(notFound.Reason, "NOT_FOUND - no "):
		return fmt.Errorf("%w: %s: %s: %w", ErrMissing, r, missingFix(r, mode), err)
	case refusal(err, amqp091.AccessRefused) != nil:
		return fmt.Errorf("topology: checking %s: permission refused: grant the account read on it "+
			"(configure on RabbitMQ 4.2.6 and 4.3.0): %w", r, err)
	default:
		return unexplained("checking "+r.String(), err)
	}
}

func missingFix(r resource, mode DeclareMode) string {
	switch {
	case strings.HasPrefix(r.name, reservedPrefix):
		return "only the broker creates such names: check the spelling"
	case mode == VerifyOnly:
		return "VerifyOnly creates nothing: run topology.Declare with Everything from an account that may, or create what Queue.Plan lists"
	case mode == Everything, r.kind == exchangeResource:
		return "it was not to be declared: check its name, or create it from an account that may"
	default:
		return "SideQueuesOnly does not create the work queue: check its name, declare it first, or set Declare to Everything"
	}
}
