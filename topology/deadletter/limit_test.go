package deadletter_test

import (
	"bytes"
	"errors"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func (w *world) limitDeliveries(n int) {
	w.Node.SetPolicy(w.t, w.Queue.Name, "^"+w.DLQ()+"$", map[string]any{"delivery-limit": n})
}

// useQueue puts the dead letters in a queue that Millrace did not declare.
func (w *world) useQueue(arguments amqp.Table) {
	w.Queue.DeadLetter.Queue = w.Queue.Name + ".foreign"
	w.config.Queue = w.Queue
	_, err := w.Node.Channel(w.t).QueueDeclare(w.DLQ(), true, false, false, false, arguments)
	must(w.t, err)
}

// useAccount gives the passes an account of their own.
func (w *world) useAccount(p testbroker.Permissions) {
	user := testbroker.Name(w.t)
	w.Node.AddUser(w.t, user, "secret")
	w.Node.SetPermissions(w.t, user, "/", p)
	w.config.Connection.URLs = []string{w.Node.URLFor(user, "secret", "/")}
}

func (w *world) hasBackup() bool {
	_, err := w.Node.Channel(w.t).QueueDeclarePassive(w.DLQ()+".reader.backup", true, false, false, false, nil)
	return err == nil
}

func TestLookingDeletesNothingUnderAPolicyThatItCannotSee(t *testing.T) {
	t.Parallel()
	for _, limit := range []int{0, 1, 2, 5} {
		t.Run(strconv.Itoa(limit), func(t *testing.T) {
			w := newWorld(t)
			w.limitDeliveries(limit)
			ids := w.fill(24)
			for range limit + 2 {
				w.expect(all, ids...)
			}
			w.expect(deadletter.Filter{Limit: 1}, ids[0])
			pass, err := w.queue().Delete(t.Context(), deadletter.Filter{IDs: []string{"0", "7"}})
			if err != nil || pass.Removed != 2 || pass.Vanished != 0 {
				t.Fatal(pass, err)
			}
			pass, err = w.queue().Replay(t.Context(), deadletter.Filter{IDs: []string{"1", "2", "23"}}, deadletter.Pace{})
			if err != nil || pass.Removed != 3 || pass.Vanished != 0 {
				t.Fatal(pass, err)
			}
			w.expect(all, slices.Concat(ids[3:7], ids[8:23])...)
			w.Node.WaitDepth(t, w.Queue.Name, 3)
			if w.hasBackup() {
				t.Error("the backup queue is left")
			}
		})
	}
}

func TestLookingSurvivesAPolicyThatComesAfterManyLooks(t *testing.T) {
	w := newWorld(t)
	ids := w.fill(300)
	for range 4 {
		if _, pass, err := w.queue().Stats(t.Context(), all); err != nil || pass.Copied != 0 {
			t.Fatalf("without a limit nothing needs copying: %+v, %v", pass, err)
		}
	}
	w.limitDeliveries(2)
	w.expect(all, ids...)
	w.expect(all, ids...)
}

func TestAQueueOfOthersIsReadWithoutAFlagAndKeepsAll(t *testing.T) {
	t.Parallel()
	for name, arguments := range map[string]amqp.Table{
		"default":  {"x-queue-type": "quorum"},
		"negative": {"x-queue-type": "quorum", "x-delivery-limit": int64(-1)},
		"dropping": {"x-queue-type": "quorum", "x-delivery-limit": int64(3), "x-max-length": int64(12)},
		"full":     {"x-queue-type": "quorum", "x-delivery-limit": int64(3), "x-max-length": int64(11), "x-overflow": "reject-publish"},
		"classic":  {"x-queue-type": "classic", "x-message-ttl": int64(600_000)},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.useQueue(arguments)
			ids, looks := w.fill(12), 5
			if name == "default" {
				looks = 22
			}
			for range looks {
				w.expect(all, ids...)
			}
		})
	}
}

func TestAClassicQueueIsReadOnceEvenIfItsNameHidesItsType(t *testing.T) {
	w := newWorld(t)
	name := (w.Queue.Name + strings.Repeat("x", 250))[:250] // the broker cuts the refusals that tell the type
	_, err := w.Node.Channel(t).QueueDeclare(name, true, false, false, false, amqp.Table{"x-queue-type": "classic"})
	must(t, err)
	w.Node.Publish(t, "", name, w.parked("a"), w.parked("b"))
	w.config.Queue = topology.Queue{DeadLetter: topology.DeadLetter{Queue: name}}
	w.expect(all, "a", "b")
	w.expect(all, "a", "b")
}

func TestACopyIsTheSameDeadLetter(t *testing.T) {
	w := newWorld(t)
	w.useQueue(amqp.Table{"x-queue-type": "quorum", "x-delivery-limit": int64(0)})
	ch, other := w.Node.Channel(t), w.Queue.Name+".other"
	_, err := ch.QueueDeclare(other, true, false, false, false, amqp.Table{
		"x-queue-type": "classic", "x-message-ttl": int64(0), "x-dead-letter-exchange": "", "x-dead-letter-routing-key": w.DLQ(),
	})
	must(t, err)
	w.Node.Publish(t, "", other, amqp.Publishing{MessageId: "expired"})
	w.Node.WaitDepth(t, w.DLQ(), 1)
	must(t, ch.QueueBind(w.DLQ(), w.DLQ(), "amq.direct", false, nil))
	w.Node.Publish(t, "amq.direct", w.DLQ(), amqp.Publishing{
		MessageId: "rich", UserId: "guest", Expiration: "600000", Priority: 3, Type: "t", Timestamp: time.Unix(1e9, 0), Body: []byte{0, 255},
		Headers: amqp.Table{"CC": []any{w.Queue.Name}, "n": int16(4), "raw": []byte{1}},
	})
	w.useAccount(testbroker.AllowAll())

	var first, second bytes.Buffer
	pass, err := w.queue().Export(t.Context(), all, &first)
	if err != nil || pass.Copied != 2 {
		t.Fatal(pass, err)
	}
	before := w.letters(all)
	_, err = w.queue().Each(t.Context(), all, func(l deadletter.Letter) error { clear(l.Message.Payload); return nil })
	must(t, err)
	_, err = w.queue().Export(t.Context(), all, &second)
	must(t, err)
	after := w.letters(all)
	if first.String() != second.String() || before[1].Ref != after[1].Ref || !reflect.DeepEqual(before[0].Failure, after[0].Failure) || after[0].Reason != "expired" {
		t.Errorf("first:\n%ssecond:\n%s%+v", &first, &second, after)
	}
	if n := w.Node.Depth(t, w.Queue.Name); n != 0 {
		t.Errorf("CC sent %d elsewhere", n)
	}
}

func TestAnAccountThatCannotCopyLosesNothingUnseen(t *testing.T) {
	readOnly := testbroker.Permissions{Configure: ".*", Read: ".*", Write: "^$"}

	w := newWorld(t)
	foreign := &world{Rig: testrig.On(t, w.Node), t: t, config: w.config}
	foreign.useQueue(amqp.Table{"x-queue-type": "quorum", "x-delivery-limit": int64(9)})
	foreign.fill(1)
	foreign.useAccount(readOnly)
	if _, _, err := foreign.queue().Stats(t.Context(), all); !errors.Is(err, deadletter.ErrForeign) {
		t.Errorf("a limit that is known: %v", err)
	}
	foreign.config.AllowForeign = true
	foreign.expect(all, "0")

	ids, writer := w.fill(9), w.queue()
	w.useAccount(readOnly)
	w.expect(all, ids...)
	w.limitDeliveries(3)
	q := w.queue()
	_, _, err := q.Stats(t.Context(), all)
	var vanished *deadletter.VanishedError
	if !errors.Is(err, deadletter.ErrVanished) || !errors.As(err, &vanished) || vanished.Count != 1 {
		t.Fatal(err)
	}
	if _, _, err := q.Stats(t.Context(), all); !errors.Is(err, deadletter.ErrForeign) {
		t.Errorf("a limit that has shown: %v", err)
	}
	_, err = writer.Import(t.Context(), bytes.NewReader(vanished.Export))
	must(t, err)
	w.config = writer.Config()
	w.expect(all, append(ids[1:], ids[0])...)
}

func TestWhatTheBrokerDropsDuringALookIsReported(t *testing.T) {
	rig := testrig.New(t)
	rig.Queue.DeadLetter = topology.DeadLetter{TTL: time.Hour}
	rig.Declare()
	w := &world{Rig: rig, t: t, config: deadletter.Config{Connection: rig.Config.Connection, Queue: topology.Queue{Name: rig.Queue.Name}, Logger: testrig.Quiet()}}
	w.fill(1)
	w.expect(all, "0")

	w.useQueue(amqp.Table{"x-queue-type": "classic"})
	w.fill(3)
	pass, err := w.queue().Each(t.Context(), deadletter.Filter{IDs: []string{"2"}}, func(deadletter.Letter) error {
		w.Node.SetPolicy(t, w.Queue.Name, "^"+w.DLQ()+"$", map[string]any{"max-length": 1})
		return nil
	})
	if err != nil || pass.Vanished != 2 {
		t.Errorf("%+v: %v", pass, err)
	}
}

func TestLettersThatCarryTheCountOfAnotherQueueAreSeenOnce(t *testing.T) {
	w := newWorld(t)
	ids := w.fill(3)
	ch, other := w.Node.Channel(t), w.Queue.Name+".other"
	_, err := ch.QueueDeclare(other, true, false, false, false, amqp.Table{
		"x-queue-type": "quorum", "x-delivery-limit": int64(3), "x-dead-letter-exchange": "", "x-dead-letter-routing-key": w.DLQ(),
	})
	must(t, err)
	w.Node.Publish(t, "", other, amqp.Publishing{MessageId: "tired"})
	for range 4 {
		d, _, err := ch.Get(other, false)
		must(t, errors.Join(err, d.Reject(true)))
	}
	w.Node.WaitDepth(t, w.DLQ(), 4)
	w.put(w.parked("a"), w.parked("b"), w.parked("c"))
	for range 3 {
		w.expect(all, append(ids, "tired", "a", "b", "c")...)
	}
}

type arrivalsCase struct{ limit, size, looks int }

func TestLookingLosesNothingWhileDeadLettersArrive(t *testing.T) {
	t.Parallel()
	lookWhileLettersArrive(t, map[string]arrivalsCase{"limit 1": {1, 1, 3}, "no limit": {1e9, 1, 3}})
}

func lookWhileLettersArrive(t *testing.T, cases map[string]arrivalsCase) {
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.limitDeliveries(c.limit)
			ids := testrig.Numbers("", 10)
			for _, id := range ids {
				letter := w.parked(id)
				letter.Body = make([]byte, c.size)
				w.put(letter)
			}
			ch, stop, sent := w.Node.Channel(t), make(chan struct{}), make(chan []string)
			must(t, ch.Confirm(false))
			go func() {
				more := slices.Clone(ids)
				defer func() { sent <- more }()
				for tick := time.Tick(5 * time.Millisecond); ; {
					select {
					case <-stop:
						return
					case <-tick:
					}
					id := "new" + strconv.Itoa(len(more))
					if confirm, err := ch.PublishWithDeferredConfirm("", w.DLQ(), false, false, w.parked(id)); err == nil && confirm.Wait() {
						more = append(more, id)
					}
				}
			}()
			for range c.looks {
				if _, _, err := w.queue().Stats(t.Context(), all); err != nil {
					t.Error(err)
				}
			}
			close(stop)
			want := <-sent
			var got []string
			for _, l := range w.letters(all) {
				got = append(got, l.ID)
			}
			slices.Sort(got)
			if slices.Sort(want); !slices.Equal(got, want) || w.hasBackup() {
				t.Errorf("%d are there, of %d: %q", len(got), len(want), got[:min(len(got), 12)])
			}
		})
	}
}

func TestASlowLeaderIsNotTakenForAnEmptyQueue(t *testing.T) {
	w := newWorld(t)
	w.fill(2)
	w.config.Patience = 500 * time.Millisecond
	defer w.Node.SuspendLeader(t, w.DLQ())()
	if _, pass, err := w.queue().Stats(t.Context(), all); err == nil || !strings.Contains(err.Error(), "too slow") {
		t.Errorf("%+v: %v", pass, err)
	}
	w.config.Patience = time.Second
	if states, err := w.queue().Inspect(t.Context()); err == nil {
		t.Errorf("%+v", states)
	}
}

func TestACutWhileAVisitorLooksLosesNothingEvenWithNoReturnLeft(t *testing.T) {
	w := newWorld(t)
	w.useQueue(amqp.Table{"x-queue-type": "quorum", "x-delivery-limit": int64(0)})
	w.fill(20)
	proxy := w.Node.Proxy(t)
	w.config.Connection.URLs = []string{proxy.URL()}
	cutAt := func(n int) deadletter.Filter {
		return deadletter.Filter{Match: func(deadletter.Letter) bool {
			if n--; n == 0 {
				w.Node.WaitDepth(t, w.DLQ(), 20) // nothing is held
				proxy.Cut()
			}
			return false
		}}
	}
	if _, _, err := w.queue().Stats(t.Context(), cutAt(7)); err == nil {
		t.Error("the cut went unnoticed")
	}
	seen := map[string]bool{}
	for _, l := range w.letters(all) {
		seen[l.ID] = true
	}
	if len(seen) != 20 {
		t.Errorf("%d are left", len(seen))
	}
}

func TestALetterThatWasSetAsideIsShownChosenAndPutBack(t *testing.T) {
	w := newWorld(t)
	w.fill(2)
	backup := w.DLQ() + ".reader.backup"
	_, err := w.Node.Channel(t).QueueDeclare(backup, true, false, false, false, amqp.Table{"x-queue-type": "classic"})
	must(t, err)
	w.Node.Publish(t, "", backup, w.parked("1"), w.parked("a"), w.parked("b"))
	pass, err := w.queue().Replay(t.Context(), deadletter.Filter{IDs: []string{"a"}}, deadletter.Pace{})
	if err != nil || pass.Total != 4 || pass.Removed != 1 || w.hasBackup() {
		t.Fatal(pass, err)
	}
	w.expect(all, "0", "1", "b")
	w.Node.WaitDepth(t, w.Queue.Name, 1)
}
