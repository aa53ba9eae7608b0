package routertest_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
)

// oneKeyStore is a user's store, which knows nothing of the kit. It holds whether the
// key is committed, and is empty while that is claimed.
type oneKeyStore chan bool

func (s oneKeyStore) Claim(ctx context.Context, _ string) (middleware.DedupClaim, bool, error) {
	select {
	case committed := <-s:
		if committed {
			s <- true
			return nil, true, nil
		}
		return s, false, nil
	case <-ctx.Done():
		return nil, false, ctx.Err()
	}
}

func (s oneKeyStore) Result(context.Context, string) ([]byte, error) { return nil, nil }
func (s oneKeyStore) Commit(context.Context, []byte) error           { s <- true; return nil }
func (s oneKeyStore) Release(context.Context) error                  { s <- false; return nil }

func TestAMembersDuplicateDoesNotHoldUpTheKitInAStoreOfTheUsers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := make(oneKeyStore, 1)
		store <- false
		b := newBatchBench(t, router.Consumer{Dedup: &middleware.DedupConfig{Store: store}}, ofThree, allSucceed)
		began := time.Now()
		b.deliver("a", "a", "a")
		b.after(time.Minute, "a")
		if took, duplicates := time.Since(began), len(b.Events(millrace.EventDuplicate)); took != 0 || duplicates != 2 {
			t.Errorf("it took %v, and %d were duplicates", took, duplicates)
		}
	})
}
