package link

import (
	"math"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
)

func TestDelaysFollowTheBackoffWithJitter(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		reconnect millrace.Reconnect
		want      map[int]time.Duration // by the number of failures
	}{
		"exponential":           {millrace.Reconnect{}, map[int]time.Duration{1: 100 * ms, 2: 200 * ms, 4: 800 * ms, 5: time.Second, math.MaxInt: time.Second}},
		"linear":                {millrace.Reconnect{Backoff: millrace.BackoffLinear}, map[int]time.Duration{1: 100 * ms, 3: 300 * ms, 11: time.Second, math.MaxInt: time.Second}},
		"immediate":             {millrace.Reconnect{Backoff: millrace.BackoffImmediate}, map[int]time.Duration{1: 20 * ms, 1000: 20 * ms}},
		"too short to be safe":  {millrace.Reconnect{Min: 1, Max: 1}, map[int]time.Duration{1: 20 * ms, 9: 20 * ms}},
		"Min over default Max":  {millrace.Reconnect{Min: time.Minute}, map[int]time.Duration{1: time.Minute, 9: time.Minute}},
		"Max under default Min": {millrace.Reconnect{Backoff: millrace.BackoffLinear, Max: 50 * ms}, map[int]time.Duration{1: 50 * ms}},
	} {
		s := newSettings(millrace.Connection{Reconnect: c.reconnect}, "test")
		for failures, want := range c.want {
			least, most := want, time.Duration(0)
			for range 500 {
				d := s.delay(failures)
				least, most = min(least, d), max(most, d)
			}
			if least < want/2 || most > want || most-least < want/4 {
				t.Errorf("%s, %d failures: %v to %v, want %v to %v", name, failures, least, most, want/2, want)
			}
		}
	}
}
