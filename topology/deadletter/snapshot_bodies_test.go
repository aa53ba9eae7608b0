package deadletter_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestAReplaySharesEveryBodyThatItKept(t *testing.T) {
	w := newWorld(t)
	for _, id := range testrig.Numbers("", 10) { // over 8 MiB, and two messages when compressed
		msg, noise := w.parked(id), make([]byte, 120<<10)
		_, _ = rand.Read(noise) // never fails
		msg.Body = append(append(bytes.Repeat([]byte("x"), 750<<10), noise...), " ORD-"+id+";"...)
		w.put(msg)
	}
	w.replaySlowly(w.queue())

	var readers sync.WaitGroup
	defer readers.Wait()
	for range 2 {
		readers.Go(func() {
			s := snapshotOf(t, w.queue(), 0)
			if l := lettersIn(t, s, deadletter.Filter{IDs: []string{"9"}, Body: "ORD-9;"}); len(l) != 1 || s.Holder == nil {
				t.Errorf("%d letters, and the holder is %v", len(l), s.Holder)
			}
		})
	}
}

func TestAMissingBodyMakesNobodyWaitForAReplay(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("first"), w.parked("small"), w.largeLetter("large"))
	ref := w.letters(all)[2].Ref
	w.config.Patience = time.Hour
	earlier := snapshotOf(t, w.queue(), 0)
	w.replaySlowly(w.queue())
	ctx, cancel := context.WithTimeout(t.Context(), testbroker.Patience)
	defer cancel()

	for _, s := range []*deadletter.Snapshot{snapshotOf(t, w.queue(), 0), earlier} {
		for _, f := range []deadletter.Filter{{IDs: []string{"large"}}, {IDs: []string{ref[:9]}}, {Refs: []string{ref}}} {
			var got deadletter.Letter
			_, err := s.For(f).Each(ctx, deadletter.Filter{Match: f.Matches}, func(l deadletter.Letter) error { got = l; return nil })
			if err != nil || got.Error != "order large failed" || got.BodyOmitted != 1<<20+6 {
				t.Fatalf("%+v: %+v, %v", f, got, err)
			}
		}
		expectIn(t, s, deadletter.Filter{IDs: []string{"0123456789abcdef"}})
		expectIn(t, s, deadletter.Filter{Body: "small", Error: "order small"}, "small")
		_, err := s.Each(ctx, deadletter.Filter{Body: "needle"}, func(deadletter.Letter) error { return nil })
		if !errors.Is(err, deadletter.ErrBusy) || !strings.Contains(err.Error(), "ann, replaying") || !strings.Contains(err.Error(), "lacks some bodies") {
			t.Errorf("a search by body: %v", err)
		}
	}
}
