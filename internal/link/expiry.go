package link

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

// The arguments of channel.close and connection.close start with a code (2 bytes)
// and a text of up to 255 bytes, after its length (1).
const (
	connectionClose = 10<<16 | 50

	closeTextAt   = methodHeader + 3
	maxCloseFrame = closeTextAt + 255 + 5
)

var (
	errTokenExpired   = errors.New("its token has expired")
	errRenewalRefused = errors.New("the broker refused to renew its token")
)

// expiry is where a connection's token stands. The reader, the renewal and the
// connection's users share it.
//
// The broker leaves a connection open when its token expires, and refuses each
// request as if a permission were missing. Users would take that as final, so the
// reader ends the connection instead. All of them wait out a lost connection, and
// the next one has a fresh token.
type expiry struct {
	estimate atomic.Pointer[time.Time] // nil unless the secret is known to expire
	updating atomic.Bool               // the broker has been sent a new token, and has not answered
	wanted   chan struct{}             // has the renewal ask at once; nil if there is none
}

// within reports whether the token is thought to expire in d or less.
func (e *expiry) within(d time.Duration) bool {
	at := e.estimate.Load()
	return at != nil && time.Until(*at) <= d
}

// isClose is given the head of a frame; see headSize.
func isClose(head []byte) bool {
	if len(head) < methodHeader || frameSize(head) <= closeTextAt || frameSize(head) > maxCloseFrame {
		return false
	}
	method := binary.BigEndian.Uint32(head[frameHeader:])
	return method == channelClose || method == connectionClose
}

// check returns an error if the token is why the broker closes a channel or the connection.
func (e *expiry) check(frame []byte) error {
	code := binary.BigEndian.Uint16(frame[methodHeader:])
	text := string(frame[closeTextAt:min(closeTextAt+int(frame[closeTextAt-1]), len(frame))])
	if binary.BigEndian.Uint32(frame[frameHeader:]) == connectionClose {
		if e.updating.Load() && (code == amqp.NotAllowed || code == amqp.InternalError) {
			// The text of an internal error could quote the token.
			return fmt.Errorf("%w (code %d), as it does for another user's", errRenewalRefused, code)
		}
		return nil
	}
	if code == amqp.AccessRefused && e.explains(text) {
		return errTokenExpired
	}
	return nil
}

// explains reads a refusal, which for an expired token goes: "... refused for user 'u',
// backend rabbit_auth_backend_oauth2 returned an error: "Provided JWT token has expired ...".
// Long names push its end out of the 255 bytes.
func (e *expiry) explains(text string) bool {
	text, cut := strings.CutSuffix(text, "...")
	_, verdict, fromBackend := strings.Cut(text, "', backend ")
	switch {
	case strings.Contains(verdict, "token has expired"):
		return true
	case !cut:
		return false
	case fromBackend && (e.estimate.Load() != nil || strings.Contains(verdict, "oauth2")):
		return true // the backend has no other error for a token that it once accepted
	}
	return e.within(leastRenewalWait)
}
