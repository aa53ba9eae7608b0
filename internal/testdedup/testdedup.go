// Package testdedup is the conformance suite for a [middleware.DedupStore].
package testdedup

import (
	"bytes"
	"context"
	"crypto/rand"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/millrace-go/millrace/middleware"
)

const (
	patience = time.Minute            // only a failing test waits it out
	moment   = 100 * time.Millisecond // long enough to see that a claim waits
	shortTTL = 300 * time.Millisecond
)

// Run checks the stores that open returns, which are to remember a key for ttl.
// They may share a server, as every check uses keys of its own.
func Run(t *testing.T, open func(t *testing.T, ttl time.Duration) middleware.DedupStore) {
	t.Helper()
	for _, c := range []struct {
		name  string
		ttl   time.Duration
		check func(suite)
	}{
		{"a committed key is a duplicate", time.Hour, committed},
		{"a released key can be claimed again", time.Hour, released},
		{"a result is kept with its key", time.Hour, results},
		{"keys do not affect each other", time.Hour, distinct},
		{"a copy waits for a commit", time.Hour, func(s suite) { waits(s, true) }},
		{"a copy waits for a release", time.Hour, func(s suite) { waits(s, false) }},
		{"a wait ends with its context", time.Hour, givesUp},
		{"a claim outlasts the context that made it", time.Hour, outlasts},
		{"one copy at a time holds the key", time.Hour, exclusive},
		{"a key is forgotten after its TTL", shortTTL, expires},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			defer cancel()
			c.check(suite{T: t, ctx: ctx, store: open(t, c.ttl), key: rand.Text()})
		})
	}
}

type suite struct {
	*testing.T
	ctx   context.Context
	store middleware.DedupStore
	key   string
}

func (s suite) claim(key string) middleware.DedupClaim {
	s.Helper()
	claim, duplicate, err := s.store.Claim(s.ctx, key)
	if err != nil || duplicate || claim == nil {
		s.Fatalf("Claim(%q) = %v, %v, %v; want a claim", key, claim, duplicate, err)
	}
	return claim
}

func (s suite) end(claim middleware.DedupClaim, handled bool) {
	s.Helper()
	end := claim.Release
	if handled {
		end = func(ctx context.Context) error { return claim.Commit(ctx, nil) }
	}
	if err := end(s.ctx); err != nil {
		s.Errorf("ending a claim, handled %v: %v", handled, err)
	}
}

// isDuplicate leaves the key as it was.
func (s suite) isDuplicate() bool {
	s.Helper()
	claim, duplicate, err := s.store.Claim(s.ctx, s.key)
	if err != nil {
		s.Errorf("Claim: %v", err)
	} else if !duplicate {
		s.end(claim, false)
	}
	return duplicate
}

func committed(s suite) {
	s.end(s.claim(s.key), true)
	for range 2 {
		if !s.isDuplicate() {
			s.Error("the key was forgotten")
		}
	}
}

func released(s suite) {
	s.end(s.claim(s.key), false)
	committed(s)
}

func results(s suite) {
	for i, want := range [][]byte{nil, {}, []byte("\x00\xff")} {
		key := s.key + strings.Repeat("k", i)
		if err := s.claim(key).Commit(s.ctx, want); err != nil {
			s.Errorf("Commit: %v", err)
		}
		if got, err := s.store.Result(s.ctx, key); err != nil || !bytes.Equal(got, want) || want == nil && got != nil {
			s.Errorf("Result = %q, %v; want %q", got, err, want)
		}
	}
}

func distinct(s suite) {
	held := s.claim(s.key)
	long := strings.Repeat("k", 400)
	for _, suffix := range []string{"a", "A", "a ", "a\x00", "a\x00b", "\xfe", "\xff", "*", long + "1", long + "2"} {
		s.end(s.claim(s.key+suffix), true)
	}
	s.end(held, false)
}

func waits(s suite, handled bool) {
	first := s.claim(s.key)
	answer := make(chan bool, 1)
	go func() { answer <- s.isDuplicate() }()
	select {
	case <-answer:
		s.Fatal("the copy did not wait")
	case <-time.After(moment):
	}
	s.end(first, handled)
	if duplicate := <-answer; duplicate != handled {
		s.Errorf("duplicate = %v, want %v", duplicate, handled)
	}
}

func givesUp(s suite) {
	first := s.claim(s.key)
	ctx, cancel := context.WithTimeout(s.ctx, moment)
	defer cancel()
	if _, duplicate, err := s.store.Claim(ctx, s.key); err == nil || duplicate {
		s.Errorf("duplicate = %v, error = %v; want an error", duplicate, err)
	}
	s.end(first, false)
	committed(s)
}

func outlasts(s suite) {
	ctx, cancel := context.WithCancel(s.ctx)
	brief := s
	brief.ctx = ctx
	claim := brief.claim(s.key)
	cancel()
	s.end(claim, true)
	if !s.isDuplicate() {
		s.Error("the commit was lost")
	}
}

// exclusive has the first three holders fail, and the fourth succeed.
func exclusive(s suite) {
	var holders, claims atomic.Int32
	var copies sync.WaitGroup
	for range 16 {
		copies.Go(func() {
			claim, duplicate, err := s.store.Claim(s.ctx, s.key)
			if err != nil {
				s.Errorf("Claim: %v", err)
			}
			if err != nil || duplicate {
				return
			}
			if holders.Add(1) > 1 {
				s.Error("two copies hold the key")
			}
			time.Sleep(time.Millisecond) // the handler's work
			holders.Add(-1)
			s.end(claim, claims.Add(1) == 4)
		})
	}
	copies.Wait()
	if n := claims.Load(); n != 4 {
		s.Errorf("%d copies got the key, want 4", n)
	}
}

func expires(s suite) {
	began := time.Now()
	s.end(s.claim(s.key), true)
	for s.isDuplicate() {
		select {
		case <-time.After(shortTTL / 10):
		case <-s.ctx.Done():
			s.Fatal("the key was never forgotten")
		}
	}
	if kept := time.Since(began); kept < shortTTL-time.Millisecond {
		s.Errorf("the key was forgotten after %v, want %v", kept, shortTTL)
	}
}
