package link

import (
	"encoding/binary"
	"math/big"
)

// A method frame's payload starts with its class (2 bytes) and method (2).
const (
	methodHeader = frameHeader + 4

	channelOpen    = 20<<16 | 10
	channelOpenOk  = 20<<16 | 11
	channelClose   = 20<<16 | 40
	channelCloseOk = 20<<16 | 41
)

// closedChannels picks out, in one direction, the frames that come after the broker
// has closed their channel. Either side would answer one by closing the connection,
// so that one queue's consumer timeout would interrupt all others.
//
//   - The broker goes on delivering for a moment after its channel.close. It takes
//     those messages back with the channel's others.
//   - amqp091-go may write a request just after its channel.close-ok. The caller
//     gets the channel's error either way.
type closedChannels struct {
	last, first uint32  // the methods that end and begin a channel
	numbers     big.Int // a bit for each
}

// late is given the head of each frame in turn; see headSize.
func (c *closedChannels) late(head []byte) bool {
	number := int(binary.BigEndian.Uint16(head[frameChannelAt:]))
	if len(head) == methodHeader {
		switch binary.BigEndian.Uint32(head[frameHeader:]) {
		case c.last:
			c.numbers.SetBit(&c.numbers, number, 1)
			return false
		case c.first:
			c.numbers.SetBit(&c.numbers, number, 0)
		}
	}
	return c.numbers.Bit(number) == 1
}

// headSize is the length of a frame's header and of its method, if it has one.
func headSize(header []byte) int {
	if header[0] == typeMethod && frameSize(header) > methodHeader {
		return methodHeader
	}
	return frameHeader
}
