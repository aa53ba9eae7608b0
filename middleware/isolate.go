package middleware

import (
	"errors"
	"fmt"
	"reflect"
	"runtime/debug"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/nils"
	"github.com/millrace-go/millrace/internal/wire"
)

// PanicError is a panic that was caught. It is retried like any other error,
// and its dead letter has the stack.
type PanicError struct {
	Value any
	Stack string
}

func (e *PanicError) Error() string { return fmt.Sprintf("panic: %v", e.Value) }

// Unwrap returns the panic's value, if that is an error.
func (e *PanicError) Unwrap() error {
	err, _ := e.Value.(error)
	return usable(err)
}

// Isolate turns a panic into a [*PanicError]. It acks nothing, leaves the
// context alone and goes last. To keep several handlers on one queue apart, see
// [Dispatch].
func Isolate(c Config) (message.HandlerMiddleware, error) {
	b := c.base()
	return b.middleware(func(f *flight, msg *message.Message, next message.HandlerFunc) (out []*message.Message, err error) {
		defer func() {
			if value := recover(); value != nil {
				out, err = nil, newPanicError(value)
				b.emit(f, millrace.Event{Kind: millrace.EventPanicked, Attempt: f.attempt(), Err: err})
			}
		}()
		out, err = next(msg)
		return out, usable(err)
	}), nil
}

func newPanicError(value any) *PanicError {
	return &PanicError{Value: value, Stack: string(debug.Stack())}
}

// protect runs a user's function that decides a message's fate.
func protect(call func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = newPanicError(value)
		}
	}()
	return usable(call())
}

// usable replaces an error whose methods would panic further out, where nothing
// retries or parks. A nil pointer, bare or wrapped, is the usual one.
func usable(err error) (safe error) {
	switch {
	case err == nil:
		return nil
	case nils.Is(err):
		return fmt.Errorf("the error is a nil %v: return a plain nil for success", reflect.TypeOf(err))
	}
	defer func() {
		if value := recover(); value != nil {
			safe = fmt.Errorf("%s (inspecting this error panicked: %v)", wire.ErrorText(err), value)
		}
	}()
	// Between them these walk the whole chain, and call what the middlewares call.
	_, _ = errors.Is(err, errGoexit), isKept(err)
	_, _ = millrace.CategoryOf(err), reasonOf(err)
	return err
}
