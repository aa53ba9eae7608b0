package rpc

import (
	"fmt"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/middleware"
)

// Code is an error that is an answer, not a failure, such as "not found". Both sides declare it:
//
//	const ErrNotFound = rpc.Code("not_found")
//
// A command that returns one, bare or wrapped, has succeeded: its request is neither retried
// nor parked. The caller gets an [*Error] for which errors.Is(err, ErrNotFound) holds. A code
// is 1 to 255 bytes of UTF-8. A verdict around it, such as [millrace.Permanent], goes first.
type Code string //nolint:errname // it is also the field of an Error, where that name would mislead

func (c Code) Error() string { return string(c) }

// Category is business, unless [millrace.Categorize] gives another.
func (Code) Category() millrace.Category { return millrace.CategoryBusiness }

// Error is a server's error reply: a [Code], a final failure whose request was parked, or word
// that the request was dropped. For clients that read no headers, the reply's body is {"error": Error}.
type Error struct {
	Reason   millrace.Reason   `json:"reason"`
	Category millrace.Category `json:"category"`
	Message  string            `json:"message"`

	// Code is empty for a failure.
	Code Code `json:"code,omitempty"`
}

func (e *Error) Error() string {
	if e.Code != "" {
		return fmt.Sprintf("rpc: the server answered with an error (%s): %s", e.Code, e.Message)
	}
	return fmt.Sprintf("rpc: the server failed (%s): %s", e.Reason, e.Message)
}

// Unwrap returns the [Code], if there is one.
func (e *Error) Unwrap() error {
	if e.Code == "" {
		return nil
	}
	return e.Code
}

func newError(reason millrace.Reason, cause error) *Error {
	code, _ := errtype.As[Code](cause)
	e := &Error{Reason: reason, Category: millrace.CategoryOf(cause), Message: wire.ErrorText(cause), Code: Code(wire.Clip(string(code), wire.MaxShortString))}
	if passedOn, ok := cause.(*Error); ok { //nolint:errorlint // a wrapper has a text of its own
		e.Message = wire.ErrorText(Code(passedOn.Message))
	}
	return e
}

// answerIn returns the reply for an error that is an answer, or else nil.
func answerIn(err error) *Error {
	code, _ := errtype.As[Code](err)
	_, panicked := errtype.As[*middleware.PanicError](err)
	if _, retried := errtype.As[*millrace.RetryError](err); code == "" || panicked || retried || millrace.IsPermanent(err) {
		return nil
	}
	return newError(millrace.ReasonPermanent, err)
}
