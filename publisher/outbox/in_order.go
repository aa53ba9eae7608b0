package outbox

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/chans"
)

const (
	// After keyTurn a batch starts on no further message of a key. That bounds what a crash
	// repeats, and what a relay sends after it has lost its locks unawares.
	keyTurn = time.Second

	// shardWait is the longest that a key waits before it tries its shard again.
	shardWait = 10 * time.Second
)

var errShardAway = errors.New("its ordering key belongs to a shard that is out of use")

// sendInOrder sends the keys side by side. A key's message leaves only once the one before it
// is confirmed, since the broker can refuse one message and take the next.
func sendInOrder(ctx context.Context, b *batch, rows []row) {
	byKey := map[string][]row{}
	for _, r := range rows {
		byKey[r.orderKey] = append(byKey[r.orderKey], r)
	}
	sending, cancel := context.WithTimeout(ctx, sendTimeout) // which leaves ctx the time to record
	defer cancel()
	start, shards := time.Now(), b.pub.ShardStates()
	var keys sync.WaitGroup
	var settling sync.Mutex
	for key, rows := range byKey {
		keys.Go(func() {
			shard := shardOf(key, shards)
			for _, r := range rows {
				var outcome error
				if shard == "" || shards[shard] == millrace.Connected {
					outcome = b.send(sending, r, shard)(sending)
				} else {
					outcome = fmt.Errorf("%w: %q is %s", errShardAway, shard, shards[shard])
				}
				settling.Lock()
				b.settle(ctx, r, outcome)
				settling.Unlock()
				if !r.isDone(outcome) || time.Since(start) > keyTurn || chans.IsClosed(b.stopping) {
					return
				}
			}
		})
	}
	keys.Wait()
}

// shardOf chooses by rendezvous hashing, so that all relays agree whatever the order of their
// lists, and a change of the shards moves few keys. It returns "" without shards.
func shardOf(key string, shards map[string]millrace.ConnectionState) (chosen string) {
	var highest string
	for name := range shards {
		if sum := sha256.Sum256([]byte(name + "\x00" + key)); string(sum[:]) > highest {
			chosen, highest = name, string(sum[:])
		}
	}
	return chosen
}
