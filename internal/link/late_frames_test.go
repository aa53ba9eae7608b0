package link

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"slices"
	"testing"
	"testing/iotest"
)

func on(channel uint16, frame []byte) []byte {
	binary.BigEndian.PutUint16(frame[frameChannelAt:], channel)
	return frame
}

func methodFrame(method uint32) []byte {
	return frameOf(typeMethod, binary.BigEndian.AppendUint32(nil, method))
}

// lateFrames returns a stream in which a channel ends and begins again, and what is to be left of it.
func lateFrames(last, first uint32) (stream, kept []byte) {
	const channel, other, someMethod, typeBody, typeHeartbeat = 65535, 7, 60<<16 | 60, 3, 8
	add := func(keep bool, frames ...[]byte) {
		if stream = append(stream, slices.Concat(frames...)...); keep {
			kept = append(kept, slices.Concat(frames...)...)
		}
	}
	message := func(number uint16, bodyLike uint32) []byte {
		body := frameOf(typeBody, binary.BigEndian.AppendUint32(nil, bodyLike), make([]byte, 40))
		return slices.Concat(on(number, methodFrame(someMethod)), on(number, propertiesWith(nil)), on(number, body))
	}
	add(true, message(channel, last), message(channel, 0), on(channel, methodFrame(last)))
	add(false, message(channel, first))
	add(true, frameOf(typeHeartbeat), message(other, 0), on(channel, methodFrame(last)))
	add(false, message(channel, 0))
	add(true, on(channel, methodFrame(first)), message(channel, 0), frameOf(typeHeartbeat))
	return stream, kept
}

func TestOnlyLateFramesAreKeptFromTheBrokerHoweverTheyAreWritten(t *testing.T) {
	t.Parallel()
	stream, want := lateFrames(channelCloseOk, channelOpen)
	for size := 1; size <= len(stream); size++ {
		var got bytes.Buffer
		o := newOutbound(bufio.NewWriter(&got), &tuner{replied: true})
		for part := range slices.Chunk(stream, size) {
			if n, err := o.Write(part); n != len(part) || err != nil {
				t.Fatalf("wrote %d of %d bytes: %v", n, len(part), err)
			}
		}
		if err := o.Flush(); err != nil || !bytes.Equal(got.Bytes(), want) {
			t.Fatalf("in writes of %d bytes: %v\n got %x\nwant %x", size, err, got.Bytes(), want)
		}
	}
}

func TestOnlyLateFramesAreKeptFromTheLibraryHoweverTheyArrive(t *testing.T) {
	t.Parallel()
	stream, want := lateFrames(channelClose, channelOpenOk)
	for _, in := range []io.Reader{bytes.NewReader(stream), iotest.OneByteReader(bytes.NewReader(stream))} {
		var tuned tuner
		tuned.agreed.Store(leastFrameMax)
		if got, err := io.ReadAll(newFrames(bufio.NewReader(in), &tuned)); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("%v\n got %x\nwant %x", err, got, want)
		}
	}
}
