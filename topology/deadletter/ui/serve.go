package ui

import (
	"context"
	"errors"
)

// Serve serves the page until ctx ends.
func Serve(ctx context.Context, address string, config Config, listening func(url string)) error {
	return errors.ErrUnsupported
}
