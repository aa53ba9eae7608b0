package deadletter_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// holdLock stops a pass of q at its first letter, until release is called or the test ends.
func holdLock(ctx context.Context, t *testing.T, q *deadletter.Queue) (release func()) {
	t.Helper()
	held, resume, ended := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	go func() {
		_, err := q.Each(ctx, deadletter.Filter{Limit: 1}, func(deadletter.Letter) error { close(held); <-resume; return nil })
		ended <- err
	}()
	release = sync.OnceFunc(func() { close(resume); <-ended })
	t.Cleanup(release)
	testrig.Await(t, "the pass to begin", held)
	return release
}

// namedHolder waits until the holder has said who it is.
func namedHolder(t *testing.T, q *deadletter.Queue) (h *deadletter.Holder) {
	t.Helper()
	testbroker.Eventually(t, "the holder's name", func() bool {
		var err error
		h, err = q.Holder(t.Context())
		must(t, err)
		return h != nil && h.Who != ""
	})
	return h
}

func (w *world) hasSideQueue(suffix string) bool {
	ch := w.Node.Channel(w.t)
	_, err := ch.QueueDeclarePassive(w.DLQ()+suffix, true, false, false, false, nil)
	return err == nil
}

// withAccount is a Queue for a new account.
func (w *world) withAccount(p testbroker.Permissions) *deadletter.Queue {
	user, config := testbroker.Name(w.t), w.config
	w.Node.AddUser(w.t, user, "secret")
	w.Node.SetPermissions(w.t, user, "/", p)
	config.Connection.URLs = []string{w.Node.URLFor(user, "secret", "/")}
	q, err := deadletter.New(config)
	must(w.t, err)
	return q
}

func TestAnotherProcessIsToldWhoHoldsTheLock(t *testing.T) {
	w := newWorld(t)
	ids := w.fill(7)
	holder := w.queue()
	w.config.Patience = time.Second
	other := w.queue()

	before := time.Now()
	release := holdLock(t.Context(), t, holder)
	h := namedHolder(t, other)
	if !strings.HasSuffix(h.Who, fmt.Sprintf("(pid %d)", os.Getpid())) || h.Doing != "reading" || h.Total != 7 || h.Since.Before(before) {
		t.Errorf("%+v", *h)
	}
	if _, err := other.Delete(t.Context(), all); !errors.Is(err, deadletter.ErrBusy) || !strings.Contains(err.Error(), h.Who+", reading for") {
		t.Errorf("a delete meanwhile: %v", err)
	}
	release()
	if h, err := other.Holder(t.Context()); h != nil || err != nil || w.hasSideQueue(".holder") {
		t.Errorf("afterwards: %v, %v, or the note is left", h, err)
	}

	release = holdLock(deadletter.WithReader(t.Context(), "ann\x1b[2J\n"+strings.Repeat("n", 1000)), t, holder)
	if h := namedHolder(t, other); !strings.HasPrefix(h.Who, "ann?[2J?nn") || len(h.Who) > 210 {
		t.Errorf("a name for one call: %q", h.Who)
	}
	release()
	w.expect(all, ids...)
}

func TestTheFewestPermissionsOnlyLeaveLessToSay(t *testing.T) {
	w := newWorld(t)
	ids := w.fill(3)
	name := regexp.QuoteMeta(w.DLQ())
	fewest := testbroker.Permissions{Configure: "^" + name + `(\.reader)?$`, Read: "^" + name + "$"}
	limited := w.withAccount(fewest)

	release := holdLock(t.Context(), t, w.queue())
	namedHolder(t, w.queue())
	if h, err := limited.Holder(t.Context()); err != nil || h == nil || h.Who != "" {
		t.Errorf("asking: %v, %v", h, err)
	}
	release()

	release = holdLock(t.Context(), t, limited)
	if h, err := w.queue().Holder(t.Context()); err != nil || h == nil || h.Who != "" {
		t.Errorf("holding: %v, %v", h, err)
	}
	release()
	s, err := limited.Snapshot(t.Context(), 0)
	must(t, err)
	expectIn(t, s, all, ids...)
}

func TestOldNotesAreNotDeadLetteredByAPolicy(t *testing.T) {
	w := newWorld(t)
	w.fill(1)
	w.Node.SetPolicy(t, w.DLQ(), "^"+regexp.QuoteMeta(w.DLQ())+`\.holder$`, map[string]any{"dead-letter-exchange": w.DLQ(), "dead-letter-routing-key": w.DLQ()})
	release := holdLock(t.Context(), t, w.queue())
	namedHolder(t, w.queue())
	w.Node.Publish(t, "", w.DLQ()+".holder", amqp.Publishing{}, amqp.Publishing{}) // each pushes out the one before
	namedHolder(t, w.queue())
	release()
	w.expect(all, "0")
}
