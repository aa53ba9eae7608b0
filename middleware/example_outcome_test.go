package middleware_test

import (
	"errors"
	"fmt"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

// seeingFailures shows a middleware outside the stack the failures that the stack has dealt with.
func seeingFailures(outer message.HandlerMiddleware) message.HandlerMiddleware {
	return func(next message.HandlerFunc) message.HandlerFunc {
		return func(msg *message.Message) (out []*message.Message, err error) {
			_, _ = outer(func(msg *message.Message) ([]*message.Message, error) {
				out, err = next(msg)
				return out, errors.Join(err, middleware.OutcomeOf(msg).Err)
			})(msg)
			return out, err // the stack's answer, which decides the ack
		}
	}
}

func ExampleOutcomeOf() {
	metrics := func(next message.HandlerFunc) message.HandlerFunc {
		return func(msg *message.Message) ([]*message.Message, error) {
			out, err := next(msg)
			fmt.Println("counted:", err)
			return out, err
		}
	}
	stack, err := middleware.Stack(middleware.Config{InProcess: true, Queue: topology.Queue{Retry: topology.Retry{Attempts: 1}}})
	check(err)
	handle := seeingFailures(metrics)(chain(returning(errors.New("card declined")), stack...))
	_, err = handle(message.NewMessage("order-1", nil))
	fmt.Println("for the router:", err)
	// Output:
	// counted: card declined
	// for the router: <nil>
}
