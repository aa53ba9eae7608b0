package errtype_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"testing"

	"github.com/millrace-go/millrace/internal/errtype"
)

func TestAsFindsAWrappedErrorAndNoOther(t *testing.T) {
	cause := &fs.PathError{Err: io.EOF}
	if got, ok := errtype.As[*fs.PathError](errors.Join(io.EOF, fmt.Errorf("read: %w", cause))); !ok || got != cause {
		t.Errorf("got %v, %t", got, ok)
	}
	for _, err := range []error{nil, io.EOF} {
		if got, ok := errtype.As[*fs.PathError](err); ok || got != nil {
			t.Errorf("%v gave %v, %t", err, got, ok)
		}
	}
}
