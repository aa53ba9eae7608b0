package report

import "github.com/millrace-go/millrace/internal/wire"

type clipped struct{ error }

func (e clipped) Error() string { return wire.ErrorText(e.error) }
func (e clipped) Unwrap() error { return e.error }
