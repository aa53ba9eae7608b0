package link

import "encoding/binary"

// The methods that do more than declare, bind or consume.
const (
	exchangeDelete = 40<<16 | 20
	exchangeUnbind = 40<<16 | 40
	queuePurge     = 50<<16 | 30
	queueDelete    = 50<<16 | 40
	queueUnbind    = 50<<16 | 50
	basicPublish   = 60<<16 | 40
)

// Effects counts what has been sent that it would harm to send again: publishes, purges,
// deletions and unbindings. It shows whether code that was lent a channel is safe to repeat.
func (c *Conn) Effects() uint64 { return c.sock.out.effects.Load() }

// hasEffect is given the head of a frame; see headSize.
func hasEffect(head []byte) bool {
	if len(head) != methodHeader {
		return false
	}
	switch binary.BigEndian.Uint32(head[frameHeader:]) {
	case exchangeDelete, exchangeUnbind, queuePurge, queueDelete, queueUnbind, basicPublish:
		return true
	}
	return false
}
