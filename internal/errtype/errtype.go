// Package errtype finds an error by its type. It stands in for errors.AsType,
// which would demand Go 1.26 of every user.
package errtype

import "errors"

// As returns the first error in err's tree that is an E.
func As[E error](err error) (_ E, ok bool) {
	if err == nil {
		return // before target is allocated, since most messages succeed
	}
	var target E
	ok = errors.As(err, &target)
	return target, ok
}
