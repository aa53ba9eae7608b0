package link

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"slices"
)

// A frame is its type (1 byte), channel (2) and size (4), a payload and an end byte.
const (
	frameHeader    = 7
	frameChannelAt = 1
	frameSizeAt    = 3

	typeMethod     = 1
	typeProperties = 2

	// leastFrameMax is the limit before one is agreed.
	leastFrameMax = 4096
)

var (
	errNotAMQP       = errors.New("the answer is not AMQP 0-9-1")
	errFrameTooLarge = errors.New("the broker sent a frame far over the agreed size")
)

func frameSize(header []byte) int {
	return frameHeader + int(binary.BigEndian.Uint32(header[frameSizeAt:])) + 1
}

// frames passes the broker's frames on to amqp091-go, but for those of closed
// channels. Those of the handshake go through the tuner, messages' properties
// through mend, and the broker's reasons for closing through expiry.
type frames struct {
	in     *bufio.Reader
	tuner  *tuner
	closed closedChannels
	expiry expiry

	passing     int    // what is left of a frame that is passed on as it comes
	held        []byte // what is left of a frame that was read whole
	raw, mended []byte // reused
}

func newFrames(in *bufio.Reader, t *tuner) *frames {
	return &frames{in: in, tuner: t, closed: closedChannels{last: channelClose, first: channelOpenOk}}
}

func (f *frames) Read(p []byte) (int, error) {
	for f.passing == 0 && len(f.held) == 0 {
		if err := f.next(); err != nil {
			return 0, err
		}
	}
	if len(f.held) > 0 {
		n := copy(p, f.held)
		f.held = f.held[n:]
		return n, nil
	}
	n, err := f.in.Read(p[:min(len(p), f.passing)])
	f.passing -= n
	return n, err
}

func (f *frames) next() error {
	header, err := f.in.Peek(frameHeader)
	if err != nil {
		return err
	}
	kind, payload := header[0], binary.BigEndian.Uint32(header[frameSizeAt:])
	agreed := f.tuner.agreed.Load()
	switch {
	case agreed == 0 && (kind != typeMethod || payload > leastFrameMax):
		return errNotAMQP
	case payload > agreed+frameSlack:
		return errFrameTooLarge
	}
	size := frameSize(header)
	head, err := f.in.Peek(headSize(header))
	if err != nil {
		return err
	}
	if f.closed.late(head) {
		_, err := f.in.Discard(size)
		return err
	}
	closing := agreed != 0 && isClose(head)
	if agreed != 0 && kind != typeProperties && !closing {
		f.passing = size
		return nil
	}
	f.raw = slices.Grow(f.raw[:0], size)[:size]
	if _, err := io.ReadFull(f.in, f.raw); err != nil {
		return err
	}
	switch {
	case agreed == 0:
		f.tuner.afterRead(f.raw)
		f.held = f.raw
	case closing:
		if err := f.expiry.check(f.raw); err != nil {
			return err
		}
		f.held = f.raw
	default:
		f.mended = mend(f.mended[:0], f.raw)
		f.held = f.mended
	}
	return nil
}
