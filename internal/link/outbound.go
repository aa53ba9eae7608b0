package link

import (
	"bufio"
	"sync/atomic"
)

// outbound passes amqp091-go's frames on to the broker, but for those of closed
// channels. The library's writes may begin and end anywhere in a frame.
type outbound struct {
	out     *bufio.Writer
	tuner   *tuner
	closed  closedChannels
	effects atomic.Uint64 // see Conn.Effects

	head []byte // of the next frame, while it is incomplete
	rest int    // what is left of a frame after its head
	late bool   // that frame is dropped
}

func newOutbound(out *bufio.Writer, t *tuner) *outbound {
	return &outbound{out: out, tuner: t, closed: closedChannels{last: channelCloseOk, first: channelOpen}}
}

func (o *outbound) Write(p []byte) (n int, err error) {
	if !o.tuner.replied { // each step of the handshake is one write, and the first is no frame
		return o.out.Write(o.tuner.beforeWrite(p))
	}
	for n < len(p) && err == nil {
		var part []byte
		if o.rest > 0 {
			part = p[n:min(n+o.rest, len(p))]
			n, o.rest = n+len(part), o.rest-len(part)
		} else {
			more := p[n:min(n+o.missing(), len(p))]
			if n, o.head = n+len(more), append(o.head, more...); o.missing() > 0 {
				continue
			}
			part, o.head = o.head, o.head[:0]
			o.rest, o.late = frameSize(part)-len(part), o.closed.late(part)
			if hasEffect(part) {
				o.effects.Add(1)
			}
		}
		if !o.late {
			_, err = o.out.Write(part)
		}
	}
	return n, err
}

func (o *outbound) Flush() error { return o.out.Flush() }

// missing is how many more bytes the head is known to need.
func (o *outbound) missing() int {
	if len(o.head) < frameHeader {
		return frameHeader - len(o.head)
	}
	return headSize(o.head) - len(o.head)
}
