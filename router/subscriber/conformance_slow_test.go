//go:build slow

package subscriber_test

import (
	"testing"

	"github.com/ThreeDotsLabs/watermill/pubsub/tests"

	"github.com/millrace-go/millrace/internal/testbroker"
)

func TestSlowWatermillsSuiteAtFullSize(t *testing.T) {
	passWatermillsSuite(t, testbroker.Shared(t), tests.Features{})
}
