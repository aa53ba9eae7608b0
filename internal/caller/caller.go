// Package caller tells which of Watermill's functions is calling. Watermill's
// interfaces do not say, and for a few decisions nothing else can. Each use has a
// test against Watermill, and is safe when the answer is a wrong "no".
package caller

import (
	"runtime"
	"strings"
)

// Function is the end of a function's full name.
type Function string

// The callers that matter.
const (
	RouterSubscribing Function = "/watermill/message.(*Router).RunHandlers"
	RouterChaining    Function = "/watermill/message.(*handler).run"
	AMQPSubscribing   Function = "/pkg/amqp.(*Subscriber).Subscribe"
	CommandReplying   Function = "/requestreply.PubSubBackend[...].OnCommandProcessed"
)

// Is reports whether f is among the calls that led here, on this goroutine.
func Is(f Function) bool {
	var calls [64]uintptr
	frames := runtime.CallersFrames(calls[:runtime.Callers(2, calls[:])])
	for {
		frame, more := frames.Next()
		if found := strings.HasSuffix(frame.Function, string(f)); found || !more {
			return found
		}
	}
}
