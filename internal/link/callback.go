package link

import (
	"context"
	"errors"
	"fmt"
)

// maxStuckCallbacks bounds the calls of a user's functions that ignore their
// context, or have none, and are left running.
const maxStuckCallbacks = 4

// ask runs a user's function, in one of the slots, and waits for it until ctx ends.
// A result that comes later goes to discard.
func ask[T any](ctx context.Context, slots chan struct{}, call func() (T, error), discard func(T)) (none T, _ error) {
	select {
	case slots <- struct{}{}:
	default:
		return none, errors.New("earlier calls have not returned: make it heed its context, or give it a timeout")
	}
	var value T
	done := make(chan error)
	go func() {
		var err error
		defer func() {
			if p := recover(); p != nil {
				err = fmt.Errorf("panic: %v", p)
			}
			<-slots
			select {
			case done <- err:
			case <-ctx.Done():
				if err == nil {
					discard(value)
				}
			}
		}()
		value, err = call()
	}()
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
		return none, fmt.Errorf("no answer: %w", ctx.Err())
	}
}
