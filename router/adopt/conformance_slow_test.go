//go:build slow

package adopt_test

import (
	"testing"

	"github.com/ThreeDotsLabs/watermill/pubsub/tests"
)

func TestSlowWatermillsSuiteAtFullSize(t *testing.T) { passWatermillsSuite(t, tests.Features{}) }
