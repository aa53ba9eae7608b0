package link

import (
	"bytes"
	"encoding/binary"
	"sync/atomic"

	"github.com/millrace-go/millrace/internal/wire"
)

// tuner makes amqp091-go accept frames over the agreed size.
//
// The broker takes headers that just fit a frame, adds its own (x-death,
// x-delivery-count) and delivers the result unchecked. amqp091-go closes the
// connection on such a frame, so one message would stop its queue for good. The
// library has no setting for it; so the tuner raises the size in the broker's
// connection.tune and puts the true one back in the reply.
type tuner struct {
	agreed  atomic.Uint32 // set once connection.tune has passed
	replied bool          // the writers', under the socket's lock
}

const (
	// Each entry in x-death repeats the routing keys, and CC can fill a frame with those.
	frameSlack   = 1 << 20
	largestFrame = 1 << 27

	// A method frame: type, channel, size (7 bytes), class and method (4), the
	// arguments, an end byte. Those of tune are channels (2), frame size (4), heartbeat (2).
	tuneFrameSize = 20
	frameMaxAt    = 13
	methodTune    = 30
	methodTuneOk  = 31
)

func isTune(frame []byte, method byte) bool {
	return len(frame) == tuneFrameSize && bytes.HasPrefix(frame, []byte{1, 0, 0, 0, 0, 0, 12, 0, 10, 0, method})
}

// afterRead changes frame in place if it is connection.tune.
func (t *tuner) afterRead(frame []byte) {
	if !isTune(frame, methodTune) {
		return
	}
	size := binary.BigEndian.Uint32(frame[frameMaxAt:])
	if size == 0 { // no limit
		size = wire.DefaultFrameMax
	}
	size = min(size, largestFrame)
	t.agreed.Store(size)
	binary.BigEndian.PutUint32(frame[frameMaxAt:], size+frameSlack)
}

func (t *tuner) beforeWrite(p []byte) []byte {
	if t.replied || !isTune(p, methodTuneOk) {
		return p
	}
	t.replied = true
	p = bytes.Clone(p)
	binary.BigEndian.PutUint32(p[frameMaxAt:], t.agreed.Load())
	return p
}
