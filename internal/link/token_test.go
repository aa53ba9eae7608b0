package link

import (
	"testing"
	"time"

	"github.com/millrace-go/millrace/internal/testbroker"
)

func TestOnlyATokenWithAnExpiryIsRenewed(t *testing.T) {
	for _, secret := range []string{"", "guest", "a.b.c", "a.bnVsbA.c", testbroker.Token(time.Hour, map[string]any{"exp": nil})} {
		if _, ok := readToken(secret); ok {
			t.Errorf("%q is taken for one", secret)
		}
	}
}

func TestAWrongClockDoesNotPutARenewalOff(t *testing.T) {
	const issued = 1_800_000_000
	hour := map[string]any{"iat": issued, "exp": issued + 3600.5}
	for _, c := range []struct {
		claims      map[string]any
		clock, want time.Duration
	}{
		{hour, 0, 30 * time.Minute},
		{hour, 50 * time.Minute, 5 * time.Minute},
		{hour, -24 * time.Hour, 30 * time.Minute},
		{hour, 24 * time.Hour, 30 * time.Minute},
		{map[string]any{"iat": nil, "exp": issued}, time.Hour, guessedLifetime / 2},
		{map[string]any{"iat": issued, "exp": 1e300}, 0, longestRenewalWait},
	} {
		read, _ := readToken(testbroker.Token(0, c.claims))
		if got := renewalWait(read.left(time.Unix(issued, 0).Add(c.clock))); got != c.want {
			t.Errorf("%v with the clock at %v: the first wait is %v, want %v", c.claims, c.clock, got, c.want)
		}
	}
}

func TestACachingCallbackIsAskedRarelyAndInTheLastSecond(t *testing.T) {
	calls, left := 0, time.Hour
	for ; left > time.Second; left -= renewalWait(left) {
		calls++
	}
	if calls > 12 || left <= 0 {
		t.Errorf("after %d calls, %v are left", calls, left)
	}
}
