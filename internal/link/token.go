package link

import (
	"encoding/base64"
	"encoding/json"
	"strings"
	"time"
)

const (
	// guessedLifetime stands in for that of a token which does not say when it was issued.
	guessedLifetime = time.Minute
	// latestExpiry, in seconds, keeps sums of times in range. It is in the year 2242.
	latestExpiry = 1 << 33
)

// token is what a JWT says of its own life, by its issuer's clock. Only the broker
// checks whether that is true.
type token struct {
	expires  time.Time
	lifetime time.Duration // 0 if it has no time of issue
}

// readToken reports false for a secret that is not known to expire, such as a password.
func readToken(secret string) (_ token, ok bool) {
	parts := strings.Split(secret, ".")
	if len(parts) != 3 {
		return token{}, false
	}
	var claims struct{ Exp, Iat float64 }
	payload, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(parts[1], "="))
	if err != nil || json.Unmarshal(payload, &claims) != nil || claims.Exp <= 0 {
		return token{}, false
	}
	t := token{expires: time.Unix(int64(min(claims.Exp, latestExpiry)), 0)}
	if claims.Iat > 0 && claims.Iat < min(claims.Exp, latestExpiry) {
		t.lifetime = t.expires.Sub(time.Unix(int64(claims.Iat), 0))
	}
	return t, true
}

// left estimates the time that remains of a token which the broker accepted after
// now. That, and its lifetime, bound what a wrong clock can do.
func (t token) left(now time.Time) time.Duration {
	left := t.expires.Sub(now)
	switch {
	case t.lifetime > 0 && (left <= 0 || left > t.lifetime):
		return t.lifetime
	case left <= 0:
		return guessedLifetime
	}
	return left
}

func (t token) expiry() string { return t.expires.UTC().Format(time.RFC3339) }
