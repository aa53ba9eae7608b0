package link_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
)

func TestTypedAddressesReachTheBroker(t *testing.T) {
	t.Parallel()
	node, user := testbroker.Shared(t), testbroker.Name(t)
	const password = `p/?#, "<%>[\]^{|}é@`
	node.AddUser(t, user, password)
	node.SetPermissions(t, user, "/", testbroker.AllowAll())
	down := node.Proxy(t)
	down.Down()
	for _, url := range []string{
		"\uFEFF" + node.URL() + "\r\n",
		down.URL() + "," + node.URL(),
		"amqp://" + user + ":" + password + "@" + down.Addr() + "," + node.Addr() + "/%2F",
	} {
		if w := open(t, to(url)); w.conn().Address != node.Addr() {
			t.Errorf("%q led to %s", url, w.Address())
		}
	}
}

func TestAPasswordFromAFileIsTriedWithAndWithoutItsLineBreak(t *testing.T) {
	t.Parallel()
	node := testbroker.Shared(t)
	for _, stored := range []string{"secret", "secret\n"} {
		user := testbroker.Name(t)
		node.AddUser(t, user, stored)
		node.SetPermissions(t, user, "/", testbroker.AllowAll())
		var calls atomic.Int64
		w := open(t, millrace.Connection{URLs: []string{node.URL()}, Credentials: func(context.Context) (string, string, error) {
			calls.Add(1)
			return user, "secret\n", nil
		}})
		first := w.conn()
		testbroker.Throughout(t, time.Second, func() {
			if w.Current() != first || calls.Load() != 1 {
				t.Errorf("a plain password was asked for %d times, or its connection replaced", calls.Load())
			}
		})
	}
}
