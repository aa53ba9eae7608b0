//go:build slow

package sqllibs_test

import (
	"testing"

	"github.com/millrace-go/millrace/internal/testinbox"
)

func TestSlowInboxOutagesWithPq(t *testing.T) { testinbox.SQL("postgres").RunOutages(t) }
