package topology

import (
	"fmt"
	"strings"

	"github.com/rabbitmq/amqp091-go"
)

// ConflictError says that a queue or exchange already exists with other
// settings. It matches [ErrConflict] and wraps the broker's *amqp091.Error.
//
// The broker reports one difference at a time, and cuts its report at 255
// bytes: with a very long name, Wanted and Existing may be empty.
type ConflictError struct {
	// Queue or Exchange is the name of what conflicts; the other is empty.
	Queue, Exchange string

	// Argument is what differs, such as "x-message-ttl", "durable" or "type".
	Argument string

	// Wanted is the value that was declared, and Existing the one on the
	// broker. Each is quoted text, such as `"5000"`, or `none` for an argument
	// that is absent.
	Wanted, Existing string

	// Fix describes the ways out, for people.
	Fix string

	cause error
}

func (e *ConflictError) Error() string {
	r := resource{queueResource, e.Queue}
	if e.Exchange != "" {
		r = resource{exchangeResource, e.Exchange}
	}
	if e.Existing == "" {
		return fmt.Sprintf("topology: %s exists with a different %s: %s", r, e.Argument, e.Fix)
	}
	return fmt.Sprintf("topology: %s exists with %s = %s, but %s is wanted: %s", r, e.Argument, e.Existing, e.Wanted, e.Fix)
}

// Is reports whether target is [ErrConflict].
func (e *ConflictError) Is(target error) bool { return target == ErrConflict }

// Unwrap returns the broker's refusal.
func (e *ConflictError) Unwrap() error { return e.cause }

// asConflict returns the conflict that err reports, without its Fix, or nil.
func asConflict(r resource, err error) *ConflictError {
	refused := refusal(err, amqp091.PreconditionFailed)
	if refused == nil {
		return nil
	}
	conflict := parseConflict(refused.Reason)
	if conflict == nil {
		return nil
	}
	conflict.cause = err
	if r.kind == exchangeResource {
		conflict.Exchange = r.name
	} else {
		conflict.Queue = r.name
	}
	return conflict
}

// parseConflict reads the only account that AMQP gives of a conflict:
//
//	PRECONDITION_FAILED - inequivalent arg 'A' for queue 'Q' in vhost 'V': received X but current is Y
func parseConflict(reason string) *ConflictError {
	rest, ok := strings.CutPrefix(reason, "PRECONDITION_FAILED - inequivalent arg '")
	if !ok {
		return nil
	}
	argument, rest, ok := strings.Cut(rest, "'")
	if !ok || argument == "" {
		return nil
	}
	conflict := &ConflictError{Argument: argument}
	_, rest, _ = strings.Cut(rest, "': received ")
	if wanted, existing, ok := strings.Cut(rest, " but current is "); ok {
		conflict.Wanted, conflict.Existing = parseValue(wanted), parseValue(existing)
	}
	return conflict
}

// parseValue reads `none`, `'5'` or `the value '5' of type 'long'`. It returns
// "" for a value that was cut short.
func parseValue(text string) string {
	if text == "none" {
		return text
	}
	if typed, ok := strings.CutPrefix(text, "the value "); ok {
		text, _, _ = strings.Cut(typed, " of type '")
	}
	if len(text) < 2 || text[0] != '\'' || text[len(text)-1] != '\'' {
		return ""
	}
	return fmt.Sprintf("%q", strings.Trim(text, "'"))
}

// queueFields maps a queue's argument to the field that sets it.
var queueFields = map[Role]map[string]string{
	RoleWork: {
		argQueueType:          "Type",
		argTTL:                "TTL",
		argMaxLength:          "MaxLength",
		argMaxPriority:        "MaxPriority",
		argSingleActive:       "SingleActiveConsumer or Ordered, which a consumer's Order sets",
		argConsumerTimeout:    "ConsumerTimeout",
		argDeadLetterExchange: "DeadLetter.Exchange and Retry.Layout",
		argDeadLetterKey:      "DeadLetter.Key and Retry.Layout",
	},
	RoleSuspects:   {argConsumerTimeout: "ConsumerTimeout"},
	RoleRetry:      {argTTL: "Retry.Delays"},
	RoleDeadLetter: {argTTL: "DeadLetter.TTL", argMaxLength: "DeadLetter.MaxLength"},
}

func queueFix(role Role, argument string) string {
	var fix string
	switch role {
	case RoleWork:
		fix = "set Declare to SideQueuesOnly to use the queue as it is, or drain and delete it (with its suspects queue, if any) so that it is declared anew"
	case RoleDeadLetter:
		fix = "give DeadLetter.Queue and DeadLetter.Exchange new names, or replay its messages and delete it so that it is declared anew"
	case RoleRetry:
		fix = "stop the consumers, let the queue run empty and delete it so that it is declared anew"
	case RoleDelay:
		fix = "give Ladder.SentTTL the value that the ladder's other users have, or set Ladder.Name"
	case RoleNotes, RoleRate:
		fix = "if it is not another service's, delete it so that it is declared anew"
	case RoleSuspects:
		fix = "it holds messages only after a crash: check that it is empty and delete it so that it is declared anew"
	}
	if field, ok := queueFields[role][argument]; ok {
		fix += "; or, if Millrace declared it, restore " + field
	}
	return fix
}
