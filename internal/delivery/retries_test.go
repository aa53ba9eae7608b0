package delivery_test

import (
	"strconv"
	"testing"
	"time"

	"github.com/millrace-go/millrace/internal/delivery"
)

func TestARetryQueueIsStalledOnlyIfNothingElseExplainsItsSilence(t *testing.T) {
	start := time.Unix(1_800_000_000, 0)
	at := func(seconds int) time.Time { return start.Add(time.Duration(seconds) * time.Second) }
	for name, c := range map[string]struct {
		sent, ready, consumers, lookAt  int
		paused, lost, back, redelivered bool
		avoided, reported               bool
	}{
		"the only consumer's retry is overdue":        {sent: 1, consumers: 1, lookAt: 20, avoided: true, reported: true},
		"it is only a little late":                    {sent: 1, consumers: 1, lookAt: 7},
		"a little late, after a restart":              {sent: 1, consumers: 1, lookAt: 7, lost: true, avoided: true},
		"one has come back":                           {sent: 50, consumers: 1, lookAt: 20, back: true},
		"only a redelivery has come, after a restart": {sent: 50, consumers: 1, lookAt: 20, lost: true, redelivered: true, avoided: true, reported: true},
		"it may be in the backlog":                    {sent: 1, ready: 5, consumers: 1, lookAt: 20},
		"later than any stall":                        {sent: 1, consumers: 1, lookAt: 600},
		"a replica may have had them all":             {sent: 500, consumers: 2, lookAt: 20},
		"a replica may have had so few":               {sent: 20, consumers: 2, lookAt: 20, lost: true},
		"many are missing after a restart":            {sent: 40, consumers: 2, lookAt: 20, lost: true, avoided: true, reported: true},
		"only a replica consumes":                     {sent: 500, consumers: 1, lookAt: 20, lost: true, paused: true},
	} {
		var r delivery.Retries
		if r.Joined(start, false); c.lost {
			r.Joined(at(1), false)
		}
		for i := range c.sent {
			r.Sent("retry", strconv.Itoa(i), time.Second, at(2), at(2))
		}
		if c.back {
			r.Back("retry", "7", at(4))
		}
		if c.redelivered {
			r.Joined(at(5), false)
			r.Back("retry", "old", at(6))
		}
		stalls := r.Look(at(c.lookAt), c.ready, c.consumers, !c.paused)
		if r.Avoids("retry") != c.avoided || (len(stalls) == 1) != c.reported {
			t.Errorf("%s: avoided: %t, stalls: %v", name, r.Avoids("retry"), stalls)
		}
	}
}

func TestARetryThatIsBackBeforeItsConfirmIsNotAwaited(t *testing.T) {
	var r delivery.Retries
	began := time.Unix(1_800_000_000, 0)
	r.Joined(began, false)
	r.Back("retry", "id", began.Add(time.Second))
	r.Sent("retry", "id", time.Millisecond, began, began.Add(2*time.Second))
	if stalls := r.Look(began.Add(time.Minute), 0, 1, true); len(stalls) > 0 {
		t.Errorf("stalls: %v", stalls)
	}
}

func TestRetriesThatARestartLeftBehindAreReportedWhileOthersPass(t *testing.T) {
	var r delivery.Retries
	start := time.Unix(1_800_000_000, 0)
	at := func(seconds int) time.Time { return start.Add(time.Duration(seconds) * time.Second) }
	r.Joined(start, false)
	r.Sent("retry", "stuck", time.Second, at(1), at(1))
	r.Sent("retry", "passes", time.Second, at(2), at(2))
	r.Joined(at(10), false)
	r.Back("retry", "passes", at(11))
	if stalls := r.Look(at(25), 0, 1, true); len(stalls) != 1 || r.Avoids("retry") {
		t.Errorf("avoided: %t, stalls: %v", r.Avoids("retry"), stalls)
	}
	r.Back("retry", "stuck", at(190))
	if stalls := r.Look(at(191), 0, 1, true); len(stalls) > 0 {
		t.Errorf("stalls: %v", stalls)
	}
}
