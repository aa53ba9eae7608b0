package link

import (
	"bufio"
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
	unread  int           // what is left of the frame being read; the reader's
	replied bool          // the writers', under the socket's lock
}

const (
	frameSlack = 64 << 10

	// A method frame: type, channel, size (7 bytes), class and method (4), the
	// arguments, an end byte. Those of tune are channels (2), frame size (4), heartbeat (2).
	frameHeader   = 7
	tuneFrameSize = 20
	frameMaxAt    = 13
	methodTune    = 30
	methodTuneOk  = 31
)

func isTune(frame []byte, method byte) bool {
	return len(frame) == tuneFrameSize && bytes.HasPrefix(frame, []byte{1, 0, 0, 0, 0, 0, 12, 0, 10, 0, method})
}

// beforeRead keeps reads within one frame until connection.tune has been seen,
// and changes that frame in the reader's buffer.
func (t *tuner) beforeRead(in *bufio.Reader, p []byte) ([]byte, error) {
	if t.agreed.Load() != 0 {
		return p, nil
	}
	if t.unread == 0 {
		header, err := in.Peek(frameHeader)
		if err != nil {
			return nil, err
		}
		t.unread = frameHeader + int(binary.BigEndian.Uint32(header[3:])&0xffffff) + 1
		if t.unread == tuneFrameSize {
			frame, err := in.Peek(tuneFrameSize)
			if err != nil {
				return nil, err
			}
			if isTune(frame, methodTune) {
				size := binary.BigEndian.Uint32(frame[frameMaxAt:])
				if size == 0 { // no limit
					size = wire.DefaultFrameMax
				}
				t.agreed.Store(size)
				binary.BigEndian.PutUint32(frame[frameMaxAt:], size+frameSlack)
			}
		}
	}
	return p[:min(len(p), t.unread)], nil
}

func (t *tuner) afterRead(n int) { t.unread = max(t.unread-n, 0) }

func (t *tuner) beforeWrite(p []byte) []byte {
	if t.replied || !isTune(p, methodTuneOk) {
		return p
	}
	t.replied = true
	p = bytes.Clone(p)
	binary.BigEndian.PutUint32(p[frameMaxAt:], t.agreed.Load())
	return p
}
