package ui

import (
	"context"
	"crypto/sha256"
	"time"

	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

const trialSize = 10

// trial is the first few letters of a preview, which can be replayed before the rest.
type trial struct {
	deadletter.Preview
	tried  []tried
	newest time.Time // of the whole preview
}

// tried is enough of a letter to know it when it has failed again, with a new Ref.
type tried struct {
	id, queue string
	size      int
	body      [sha256.Size]byte // zero if the message has an id, or a snapshot has left its body out
	replays   int
}

func triedOf(l deadletter.Letter) tried {
	t := tried{id: l.Message.UUID, queue: l.Queue, size: len(l.Message.Payload) + l.BodyOmitted, replays: l.Replays}
	if t.id == "" && l.BodyOmitted == 0 {
		t.body = sha256.Sum256(l.Message.Payload)
	}
	return t
}

func (t tried) isSameMessage(other tried) bool {
	var unknown [sha256.Size]byte
	sameBody := t.size == other.size && (t.body == other.body || t.body == unknown || other.body == unknown)
	return t.id == other.id && (t.id != "" || sameBody)
}

// mayHaveReturned tells a letter that failed after the preview. Millrace and the broker
// keep the count of replays, but another framework may drop it.
func (t *trial) mayHaveReturned(l deadletter.Letter, before tried) bool {
	if l.Replays > before.replays {
		return l.Replays == before.replays+1
	}
	counted := l.Source == deadletter.SourceMillrace || l.Source == deadletter.SourceBroker || before.id == ""
	return !counted && l.Queue == before.queue && (l.Last.IsZero() || l.Last.After(t.newest))
}

func (t *trial) add(l deadletter.Letter) {
	if t.Count() < trialSize {
		t.Add(l)
		t.tried = append(t.tried, triedOf(l))
	}
}

type trialResult struct {
	Back    []row
	Waiting int    // messages, of any kind, that are ready in the work queue or wait for a retry
	Unknown string // why Back may be short
}

// check looks for the letters that have come back, whatever the filter: they may
// have failed for another cause.
func (t *trial) check(ctx context.Context, s *selection, found look, sent int) *trialResult {
	r := &trialResult{}
	back := make([]bool, len(t.tried))
	_, err := found.snapshot.Each(ctx, deadletter.Filter{}, func(l deadletter.Letter) error {
		if l.Replays == 0 && l.Message.UUID == "" { // which saves hashing its body
			return nil
		}
		now := triedOf(l)
		for i, before := range t.tried {
			if !back[i] && before.isSameMessage(now) && t.mayHaveReturned(l, before) {
				back[i], r.Back = true, append(r.Back, rowOf(l, s))
				break
			}
		}
		return nil
	})
	switch {
	case err != nil:
		r.Unknown = err.Error()
	case found.Holder != nil || found.OtherReaders:
		r.Unknown = "somebody else is reading the queue"
	}
	if s.WorkQueue() != "" && len(r.Back) < sent {
		states, _ := s.Inspect(ctx) // without them, the page only says less
		for _, state := range states {
			if state.Name == s.WorkQueue() || state.Role == topology.RoleRetry {
				r.Waiting += state.Messages
			}
		}
	}
	return r
}
