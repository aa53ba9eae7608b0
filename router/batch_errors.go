package router

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/nils"
	"github.com/millrace-go/millrace/internal/wire"
)

// BatchErrors are the failures of single messages of a batch, by their position in it. The others
// have succeeded, so an empty or nil one is a success. Each error means what it would from
// any handler.
//
// It may be wrapped, unless it is empty: text round an empty one fails the batch as a whole.
// [millrace.Permanent], [millrace.RetryAfter] or the like around it applies to
// each error in it. Joined with another error, that one is the failure of all the other messages.
// A position outside the batch fails it as a whole, and so does one at which the handler
// has put another message: to sort, make a copy of the slice.
type BatchErrors map[int]error //nolint:errname // it is several

func (e BatchErrors) Error() string {
	failed := e.positions()
	switch len(failed) {
	case 0:
		return "no message of the batch failed"
	case 1:
		return fmt.Sprintf("message %d of the batch: %s", failed[0], wire.ErrorText(e[failed[0]]))
	}
	return fmt.Sprintf("message %d of the batch: %s (and %d more)", failed[0], wire.ErrorText(e[failed[0]]), len(failed)-1)
}

// Unwrap returns the errors in the order of their positions.
func (e BatchErrors) Unwrap() (errs []error) {
	for _, i := range e.positions() {
		errs = append(errs, e[i])
	}
	return errs
}

func (e BatchErrors) positions() []int {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(e)), func(i int) bool { return e[i] == nil })
}

// and adds the failure of all others, or nil.
func (e BatchErrors) and(rest error) error {
	if len(e) == 0 {
		return rest
	}
	return both(e, rest)
}

// callBatch returns the failures that a handler names, in a new map, and that of all other messages.
func callBatch(msgs []*message.Message, handle func([]*message.Message) error) (named BatchErrors, rest error) {
	given, named := slices.Clone(msgs), BatchErrors{}
	_, rest = named.collect(handle(given), func(err error) error { return err })
	for _, i := range named.positions() {
		switch {
		case i < 0 || i >= len(msgs):
			return BatchErrors{}, fmt.Errorf("BatchErrors names position %d in a batch of %d, so it is not known which message failed: %s", i, len(msgs), wire.ErrorText(named[i]))
		case given[i] != msgs[i]:
			return BatchErrors{}, errMoved(i, named[i])
		}
	}
	return named, rest
}

// errMoved has only the text of cause, which is no verdict on the batch.
func errMoved(position int, cause error) error {
	return fmt.Errorf("BatchErrors names position %d, but the handler has moved the messages, so it is not known which failed: "+
		"sort or filter a copy of the slice: %s", position, wire.ErrorText(cause))
}

// collect adds the BatchErrors in err to e, and returns what else there is. errors.As would
// overlook that, and the messages that are not named would be acked. judge adds the verdicts around err.
func (e BatchErrors) collect(err error, judge func(error) error) (found bool, rest error) {
	if _, isMap := err.(BatchErrors); !isMap && nils.Is(err) { //nolint:errorlint // this is the walk
		return false, err
	}
	switch inner := err.(type) { //nolint:errorlint // this is the walk
	case BatchErrors:
		for i, own := range inner {
			if own != nil {
				e[i] = both(e[i], judge(own))
			}
		}
		return true, nil
	case *BatchErrors:
		return e.collect(*inner, judge)
	case interface{ Unwrap() error }:
		named := false
		found, rest = e.collect(inner.Unwrap(), func(own error) error { named = true; return judge(withVerdictOf(err, own)) })
		if found && !named && rest == nil && err.Error() != inner.Unwrap().Error() {
			// Its text says that something has failed, and to ack all would lose them.
			return true, withVerdictOf(err, fmt.Errorf("%s: an empty BatchErrors is a success only without such a wrapper", wire.ErrorText(err)))
		}
		if found && rest != nil {
			rest = withVerdictOf(err, rest)
		}
	case interface{ Unwrap() []error }:
		for _, part := range inner.Unwrap() {
			within, more := e.collect(part, judge)
			rest, found = both(rest, more), found || within
		}
	}
	if !found {
		return false, err
	}
	return true, rest
}

// withVerdictOf gives err the verdict or category that wrapper itself adds, if any.
func withVerdictOf(wrapper, err error) error {
	switch w := wrapper.(type) { //nolint:errorlint // not what it wraps
	case *millrace.PermanentError:
		return &millrace.PermanentError{Reason: w.Reason, Err: err}
	case *millrace.RetryError:
		return millrace.RetryAfter(err, w.Delay)
	case interface{ Category() millrace.Category }:
		return millrace.Categorize(err, w.Category())
	}
	return err
}

// both is errors.Join that leaves a single error as it is.
func both(a, b error) error {
	switch {
	case a == nil:
		return b
	case b == nil:
		return a
	}
	return errors.Join(a, b)
}
