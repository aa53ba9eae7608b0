package publisher

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ThreeDotsLabs/watermill/components/delay"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"
	"pgregory.net/rapid"

	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

func TestADelayIsExactWhenSentAtOnceAndWithinItsSecondWhenSentLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(300 * time.Millisecond)
		made, msg := time.Now(), message.NewMessage("", nil)
		delay.Message(msg, delay.For(5200*time.Millisecond))
		for sentAfter, want := range map[time.Duration]time.Duration{
			0:                      5200 * time.Millisecond,
			100 * time.Millisecond: 5300 * time.Millisecond,
			3 * time.Second:        5700 * time.Millisecond,
			-time.Second:           4700 * time.Millisecond, // by a clock that is behind
		} {
			if due, err := wire.Due(msg.Metadata, made.Add(sentAfter)); err != nil || due.Sub(made) != want {
				t.Errorf("sent after %v: due after %v, want %v: %v", sentAfter, due.Sub(made), want, err)
			}
		}
		if due, _ := wire.Due(msg.Metadata, made.Add(6*time.Second)); !due.IsZero() {
			t.Errorf("a delay that has passed is due at %v", due)
		}
	})
}

func TestTheLevelsOfAnyDelayAddUpToItAndLieBelowItsEntrance(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		wait := time.Duration(rapid.Int64Range(1, int64(topology.MaxDelay)).Draw(t, "wait"))
		e := &entry{due: time.Now().Add(wait + time.Hour), delayed: &delayed{ladder: &ladder{Ladder: topology.Ladder{}.WithDefaults()}, wait: wait}}
		e.delayed.way.basic = rapid.Bool().Draw(t, "basic")
		e.publishing.Headers = map[string]any{}
		headers := e.headersNow()
		plan, _ := topology.Ladder{}.Plan(wait)
		var total time.Duration
		for _, b := range plan.Bindings {
			for _, q := range plan.Queues {
				for name := range headers {
					if ttl, _ := q.Arguments["x-message-ttl"].(int64); q.Name == b.Queue && b.Arguments[name] == headers[name] {
						total += time.Duration(ttl) * time.Millisecond
					}
				}
			}
		}
		if top := plan.Exchanges[len(plan.Exchanges)-1].Name; total < wait || total >= wait+topology.DelayUnit ||
			len(plan.Queues) > 36 || top != wire.LadderLevel("millrace.delay", wire.TopLevel(wait)) {
			t.Fatalf("it waits %v, in %d queues up to %s", total, len(plan.Queues), top)
		}
	})
}

func TestADelayThatHasRunOutFailsOnceOnALostLink(t *testing.T) {
	calls := 0
	p := prepared{longest: time.Minute, levelsAt: time.Now().Add(-2 * trustBinding)}
	err := p.bind(func() (*amqp.Channel, error) {
		if calls++; calls > 10 {
			t.Fatal("it keeps trying")
		}
		return nil, amqp.ErrClosed
	}, &delayed{ladder: &ladder{}, to: destination{queue: "q"}}, func() {})
	if !isLinkFault(err) {
		t.Error(err)
	}
}

func FuzzDue(f *testing.F) {
	f.Add("1h", "2030-01-01T00:00:00Z")
	f.Add("-2562047h", "0001-01-01T00:00:00+23:59")
	f.Add("2562047h", "9999-12-31T23:59:59Z")
	f.Fuzz(func(t *testing.T, relative, until string) {
		now := time.Unix(1_800_000_000, 0)
		due, err := wire.Due(message.Metadata{wire.MetadataDelayFor: relative, wire.MetadataDelayUntil: until}, now)
		if !due.IsZero() && (err != nil || !due.After(now)) {
			t.Fatalf("due at %v: %v", due, err)
		}
	})
}
