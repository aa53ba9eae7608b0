package topology_test

import (
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/millrace-go/millrace/topology"
)

func TestTheLastDelayRepeats(t *testing.T) {
	r := retry{Attempts: 5, Delays: delays(time.Second, time.Minute)}
	got := delays(r.Delay(1), r.Delay(2), r.Delay(3), r.Delay(4))
	if want := delays(time.Second, time.Minute, time.Minute, time.Minute); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestDelayHelpersCopeWithOddInput(t *testing.T) {
	const s = time.Second
	for name, tt := range map[string]struct{ got, want []time.Duration }{
		"zero step":          {topology.LinearDelays(0, s), delays(0)},
		"negative is kept":   {topology.LinearDelays(-s, s), delays(-s)},
		"step over limit":    {topology.LinearDelays(5*s, s), delays(s)},
		"huge step":          {topology.LinearDelays(math.MaxInt64, 0), delays(tenYears)},
		"shrinking factor":   {topology.ExponentialDelays(s, 0.5, 0), delays(s)},
		"NaN factor":         {topology.ExponentialDelays(5*s, math.NaN(), s), delays(s)},
		"infinite factor":    {topology.ExponentialDelays(s, math.Inf(1), 0), delays(s, tenYears)},
		"fractions of a ms":  {topology.ExponentialDelays(3*time.Millisecond, 1.4, 7*time.Millisecond), delays(3e6, 4e6, 6e6, 7e6)},
		"no unit is visible": {topology.ExponentialDelays(5, 1, 0), delays(5)},
	} {
		if !slices.Equal(tt.got, tt.want) {
			t.Errorf("%s: got %v, want %v", name, tt.got, tt.want)
		}
	}
}

func TestGeneratedDelaysAreValidAndNeverShrink(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		millis := func(label string) time.Duration {
			return time.Duration(rapid.Int64Range(0, tenYears.Milliseconds()).Draw(t, label)) * time.Millisecond
		}
		first, limit, factor := millis("first"), millis("limit"), rapid.Float64().Draw(t, "factor")
		for _, got := range [][]time.Duration{topology.LinearDelays(first, limit), topology.ExponentialDelays(first, factor, limit)} {
			if !slices.IsSorted(got) || (limit > 0 && slices.Max(got) > limit) {
				t.Fatalf("got %v", got)
			}
			if err := (queue{Name: "q", Retry: retry{Attempts: 101, Delays: got}}).Validate(); err != nil {
				t.Fatal(err)
			}
		}
	})
}
