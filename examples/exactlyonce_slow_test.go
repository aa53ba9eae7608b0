//go:build slow

package examples_test

import (
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
)

func TestSlowRefundsAreAppliedExactlyOnceAndOnlyWithTheInbox(t *testing.T) {
	url, bin := testbroker.Shared(t).URL(), programs(testrig.Build(t, "./exactlyonce"))
	t.Setenv("DATABASE_URL", testbroker.Database(t))
	inOrder(t, bin.run(t, 0, url, "exactlyonce"), "workers killed", "50 of 50 balances are exact", "applied 5000, twice 0, lost 0\n")
	inOrder(t, bin.run(t, 0, url, "exactlyonce", "-sql", "-refunds", "2000"), "workers killed", "50 of 50 balances are exact", "applied 2000, twice 0, lost 0\n")
	inOrder(t, bin.run(t, 1, url, "exactlyonce", "-no-inbox", "-refunds", "100"), "0 of 50 balances", "applied 100, twice 100, lost 0\n")
}
