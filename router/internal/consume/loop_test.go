package consume

import (
	"testing"
	"time"
)

// Only dispatching ends a rest, so an alarm for one would ring without end.
func TestAPausedConsumerSetsNoAlarmForTheEndOfARest(t *testing.T) {
	rest := time.Now()
	c := &consumer{session: &session{}, trials: trials{restUntil: rest}}
	if alarm := c.nextAlarm(); !alarm.IsZero() {
		t.Errorf("paused: %v", alarm)
	}
	c.session.window = 1
	if alarm := c.nextAlarm(); !alarm.Equal(rest) {
		t.Errorf("consuming: %v", alarm)
	}
}
