// Package nils finds a nil that a comparison would miss.
package nils

import "reflect"

// Is reports whether value is nil, or a nil pointer inside an interface.
func Is[T any](value T) bool {
	v := reflect.ValueOf(value)
	return !v.IsValid() || v.Kind() == reflect.Pointer && v.IsNil()
}
