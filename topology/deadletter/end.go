package deadletter

import (
	"errors"
	"slices"
	"time"
)

// What a quorum queue takes back in order.
const (
	perNack  = 32 // messages of one consumer; RabbitMQ 3.10 shuffles more
	perPause = 16 // nacks; beyond 32 on their way, the channel regroups them
)

// end takes the rest, and hands back all that stay.
func (p *pass) end() error {
	for {
		if batch, err := p.next(); err != nil {
			return err
		} else if len(batch) == 0 {
			break
		}
	}
	p.watchdog.Reset(stuck)
	if err := p.awaitAcks(); err != nil {
		return err
	}
	expected, err := p.ready()
	patient := !p.OtherReaders
	for nacks := range slices.Chunk(p.nacks(), perPause) {
		p.watchdog.Reset(stuck)
		for _, tags := range nacks {
			if expected += len(tags); err == nil {
				err = p.channel.Nack(tags[len(tags)-1], true, true)
			}
		}
		if err == nil && patient {
			patient, err = p.awaitReady(expected)
		}
	}
	return errors.Join(err, p.channel.Close())
}

// nacks splits the delivery tags that stay into those that can share a frame.
func (p *pass) nacks() (nacks [][]uint64) {
	start := 0
	for _, end := range p.windows {
		var tags []uint64
		for ; start < end; start++ {
			if p.kept[start] {
				tags = append(tags, uint64(start+1))
			}
		}
		nacks = slices.AppendSeq(nacks, slices.Chunk(tags, perNack))
	}
	return nacks
}

// awaitAcks keeps the channel's closing from dropping acks that it has set aside.
// A fetch is answered only after what went before it, and lets those go; a second
// follows them. What it finds is new, and goes back last.
func (p *pass) awaitAcks() error {
	for fetches := 0; fetches < 2 && p.Removed > 0; fetches++ {
		_, found, err := p.channel.Get(p.name, false)
		if err != nil {
			return err
		}
		if found {
			p.kept = append(p.kept, true)
			p.windows = append(p.windows, len(p.kept))
		}
	}
	return nil
}

// awaitReady reports false if the messages do not show up: they have expired, or
// someone else has them.
func (p *pass) awaitReady(n int) (bool, error) {
	for deadline := time.Now().Add(5 * quiet); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if ready, err := p.ready(); err != nil || ready >= n {
			return true, err
		}
	}
	return false, nil
}
