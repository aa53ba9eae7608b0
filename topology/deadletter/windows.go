package deadletter

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/probe"
)

const (
	maxWindow   = 1000
	windowBytes = 8 << 20
)

// What a quorum queue takes back in order.
const (
	perNack  = 32 // messages of one consumer; RabbitMQ 3.10 shuffles more
	perPause = 16 // nacks; beyond 32 on their way, the channel regroups them
)

// windows takes a queue's messages on one channel, and hands them back.
//
// A consumer's prefetch is the only way to bound what the client buffers, and it
// counts what is unacked. So each window of messages has a consumer of its own.
//
// A quorum queue puts a returned message behind those returned before it. The
// order therefore holds only if all are taken, and handed back from first to last.
type windows struct {
	queue    string
	channel  *amqp.Channel
	watchdog *time.Timer

	others int  // consumers when the pass began
	left   int  // to be taken
	short  bool // some of those had gone, or another consumer has come
	copies int  // that this pass has added to the queue, and not taken

	size  int // of the next window
	spool spool
	ends  []int  // the last delivery tag of each window
	kept  []bool // by delivery tag, less one

	// standIns are the present tags of messages that were returned and taken again, by their first.
	standIns map[uint64]uint64
}

// take returns the next messages, and asks the broker for at most so many. A prefetch counts
// messages and not bytes, so those beyond windowBytes go to the spool as they come.
func (w *windows) take(most int) (batch []taken, err error) {
	if !w.spool.isEmpty() {
		batch, err = w.spool.take()
	} else if size := min(max(w.size, 1), w.left, most); size > 0 {
		batch, err = w.takeWindow(size)
	}
	if err != nil {
		return nil, fmt.Errorf("deadletter: reading %q: %w", w.queue, err)
	}
	return batch, nil
}

func (w *windows) takeWindow(size int) (batch []taken, _ error) {
	var bytes, largest, count int
	err := w.consume(size, func(raw amqp.Delivery) {
		t := restore(raw)
		count, largest, w.kept = count+1, max(largest, t.size()), append(w.kept, true)
		if bytes += t.size(); bytes > windowBytes && count > 1 {
			w.spool.add(t)
		} else {
			batch = append(batch, t)
		}
	})
	w.ends = append(w.ends, len(w.kept))
	// The windows grow, so that large bodies are met while they are still small.
	w.size = min(4*size, maxWindow, windowBytes/(largest+1))
	if w.left -= count; count < size && err == nil {
		w.short, w.left = true, 0
	}
	return batch, err
}

func (w *windows) consume(size int, got func(amqp.Delivery)) error {
	w.watchdog.Reset(stuck)
	if err := w.channel.Qos(size, 0, false); err != nil {
		return err
	}
	tag := strconv.Itoa(len(w.ends))
	deliveries, err := w.channel.Consume(w.queue, tag, false, false, false, false, nil)
	if err != nil {
		return err
	}
	for range size {
		raw, found, err := w.receive(deliveries)
		if err != nil {
			return err
		} else if !found {
			break
		}
		got(raw)
	}
	if err := w.channel.Cancel(tag, false); err != nil {
		return err
	}
	for raw := range deliveries {
		got(raw)
	}
	return nil
}

// receive reports false once the queue has stayed empty for a while.
func (w *windows) receive(deliveries <-chan amqp.Delivery) (amqp.Delivery, bool, error) {
	for empty := 0; empty < 2; {
		select {
		case raw, open := <-deliveries:
			if !open {
				return raw, false, errors.New("the queue was deleted, the link was lost, or the pass outlasted the broker's consumer timeout")
			}
			w.watchdog.Reset(stuck)
			return raw, true, nil
		case <-time.After(quiet):
			state, err := w.state()
			if err != nil {
				return amqp.Delivery{}, false, err
			}
			if state.Messages == 0 {
				empty++
			}
		}
	}
	return amqp.Delivery{}, false, nil
}

func (w *windows) state() (amqp.Queue, error) { return probe.Count(w.channel, w.queue, stuck/2) }

// arrived counts the messages that others have added since the pass began, and that are not to be taken.
func (w *windows) arrived() (int, error) {
	state, err := w.state()
	return max(state.Messages-w.left-w.copies, 0), err
}

func (w *windows) ack(tag uint64) error {
	if present, has := w.standIns[tag]; has {
		delete(w.standIns, tag)
		tag = present
	}
	w.kept[tag-1] = false
	return w.channel.Ack(tag, false)
}

// giveBack returns one message ahead of the rest, and reports whether the queue then has
// more that are ready. An arrival at that moment looks the same.
func (w *windows) giveBack(tag uint64, patience time.Duration) (grew bool, _ error) {
	w.watchdog.Reset(stuck)
	before, err := w.state()
	if err != nil {
		return false, err
	}
	// Unlike a nack, a reject counts towards the limit on every version.
	if w.kept[tag-1] = false; w.channel.Reject(tag, true) != nil {
		return false, amqp.ErrClosed
	}
	missing, err := w.awaitReady(before.Messages+1, patience)
	if err != nil || missing > 0 {
		return false, err
	}
	w.left++
	return true, nil
}

// standIn has the message with tag handed back in the place of the one with first.
func (w *windows) standIn(first, tag uint64) {
	if w.standIns == nil {
		w.standIns = map[uint64]uint64{}
	}
	w.standIns[first], w.kept[tag-1] = tag, false
}

// nacks splits the delivery tags that stay into those that can share a frame.
func (w *windows) nacks() (nacks [][]uint64) {
	first := uint64(1)
	for _, end := range w.ends {
		var tags []uint64
		for ; first <= uint64(end); first++ {
			if tag, has := w.standIns[first]; has {
				nacks, tags = append(slices.AppendSeq(nacks, slices.Chunk(tags, perNack)), []uint64{tag}), nil
			} else if w.kept[first-1] {
				tags = append(tags, first)
			}
		}
		nacks = slices.AppendSeq(nacks, slices.Chunk(tags, perNack))
	}
	return nacks
}

// alone reports whether the queue has no other consumer, as far as is known.
func (w *windows) alone() bool { return w.others == 0 && !w.short }

// handBack returns all that are kept, and counts them. If it is alone it waits for them to be ready,
// which keeps their order, and counts those that are not. A few are known to be doubtful.
func (w *windows) handBack(doubtful int) (returned, missing int, _ error) {
	before, err := w.state()
	for nacks := range slices.Chunk(w.nacks(), perPause) {
		w.watchdog.Reset(stuck)
		for _, tags := range nacks {
			if returned += len(tags); err == nil {
				err = w.channel.Nack(tags[len(tags)-1], len(tags) > 1, true)
			}
		}
		if err == nil && w.alone() && missing == 0 {
			missing, err = w.awaitReady(before.Messages+returned-doubtful, 5*quiet)
		}
	}
	if err != nil {
		return returned, 0, err
	}
	// Closing would drop acks that the channel has set aside. A quorum queue counts a
	// cancelled consumer until each of its messages is acked or back, so that shows when none is left.
	w.watchdog.Reset(stuck)
	after, err := w.await(10*quiet, func(now amqp.Queue) bool { return now.Consumers <= w.others })
	if w.short = w.short || after.Consumers > w.others; err != nil || !w.alone() {
		return returned, 0, errors.Join(err, w.channel.Close())
	}
	return returned, max(before.Messages+returned-after.Messages, 0), w.channel.Close()
}

func (w *windows) awaitReady(n int, patience time.Duration) (missing int, _ error) {
	state, err := w.await(patience, func(state amqp.Queue) bool { return state.Messages >= n })
	return max(n-state.Messages, 0), err
}

// await returns the queue's state once it is as wanted, or when its patience ends.
func (w *windows) await(patience time.Duration, wanted func(amqp.Queue) bool) (amqp.Queue, error) {
	for deadline := time.Now().Add(patience); ; time.Sleep(time.Millisecond) {
		if state, err := w.state(); err != nil || wanted(state) || time.Now().After(deadline) {
			return state, err
		}
	}
}
