//go:build slow

package subscriber_test

import (
	"testing"

	"github.com/ThreeDotsLabs/watermill/pubsub/tests"

	"github.com/millrace-go/millrace/internal/testbroker"
)

func TestSlowWatermillsSuiteAtFullSizeWithRestarts(t *testing.T) {
	node := testbroker.Private(t)
	passWatermillsSuite(t, node, tests.Features{RestartServiceCommand: node.RestartCommand()})
}
