package millrace_test

import (
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/components/delay"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
)

func TestAFreshDelayIsServedEachTimeThatAMessageIsSentOn(t *testing.T) {
	const rounds, wait = 8, 200 * time.Millisecond // several fall in one second
	rig := testrig.New(t)
	pub := rig.Publisher()
	var arrivals testrig.Log[time.Time]
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		n := arrivals.Add(time.Now())
		if sent := msg.Metadata[delay.DelayedForKey]; n > 1 && sent != wait.String() {
			t.Errorf("round %d arrived with the delay %q", n, sent)
		}
		if n > rounds {
			return nil
		}
		if n%2 == 0 {
			msg = msg.Copy()
		}
		delay.Message(msg, delay.For(wait))
		return pub.Publish(rig.Queue.Name, msg)
	})
	rig.Send("poll")

	times := arrivals.Wait(t, rounds+1)
	for i := range rounds {
		if gap := times[i+1].Sub(times[i]); gap < wait {
			t.Errorf("round %d came back after %v", i+1, gap)
		}
	}
	rig.Finish(r)
}
