package consume

import (
	"time"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/link"
)

// countLag is how long the broker gets to count a channel that it has opened. Until it
// has, it lets further ones pass the limit.
const countLag = 25 * time.Millisecond

// demand is the lasting channels of a group on one shard.
type demand struct {
	needed, held int
	shortage     error // why one is not held, if that is the account's limit
}

func (g *group) demandOn(shard string) (d demand) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, f := range g.feeds {
		for _, s := range f.sources {
			if s.report.Shard != shard || f.stopping.Err() != nil {
				continue
			}
			d.needed++
			if c := s.work.Load(); c != nil && !c.conn.IsClosed() || s.waiting.Load() {
				d.held++
			} else if err := s.trouble.Load(); err != nil && isShortage(*err) {
				d.shortage = *err
			}
		}
	}
	return d
}

// checkChannels holds f's start-up on the shard of s to the user's and the node's limit on
// channels. The broker tells of that only by refusing one, so before f begins it tries the
// spare channel beside all lasting ones. A stated limit that is too low fails the start-up at
// once. Channels that others hold, or that the broker still counts, get limitPatience to go.
func (f *feed) checkChannels(s *source) {
	defer f.startup.signal()
	defer s.checking.Store(false)
	check, beginning := channelCheck{feed: f, shard: s.report.Shard}, f.beginning
	for !f.startup.isOver() {
		if conn := s.link.Current(); conn != nil && (beginning == nil || conn.Rationed()) {
			if done, err := check.step(conn, beginning == nil); err != nil {
				f.startup.fail(check.shard, err)
				return
			} else if done {
				return
			}
		}
		select {
		case <-beginning:
			beginning = nil
		case <-time.After(link.Look):
		case <-f.stopping.Done():
			return
		}
	}
}

// channelCheck is the state of one checkChannels.
type channelCheck struct {
	feed    *feed
	shard   string
	shortAt time.Time // since when a channel has been lacking, or zero
}

// step tries the spare channel only if the feed is about to begin.
func (c *channelCheck) step(conn *link.Conn, beginning bool) (done bool, _ error) {
	d := c.feed.group.demandOn(c.shard)
	if limit := conn.TooFewChannels(0, d.needed+spareChannels); limit != nil {
		return true, limit
	}
	overdue := !c.shortAt.IsZero() && time.Since(c.shortAt) > limitPatience
	switch {
	case !beginning && d.held == d.needed:
		c.shortAt = time.Time{}
		return false, nil
	case !beginning || d.shortage != nil:
	case d.held == d.needed || !conn.Rationed() || overdue: // a queue may lack its channel for another reason
		err := c.feed.trySpare(conn, c.shard, d.held)
		if isShortage(err) {
			d.shortage = err
		} else if err == nil || link.IsLimit(err) { // channel_max was checked as the lasting ones opened
			return true, nil
		}
	}
	if overdue {
		return false, d.shortage
	}
	if c.shortAt.IsZero() && (beginning || d.shortage != nil) {
		c.shortAt = time.Now()
	}
	return false, nil
}

// isShortage reports whether a channel was not opened, so as to keep to the account's limit.
func isShortage(err error) bool { return link.IsLimit(err) && link.IsChannelLimit(err) }

// trySpare opens and closes a channel, unless one has opened beside as many lasting ones before.
func (f *feed) trySpare(conn *link.Conn, shard string, lasting int) error {
	g := f.group
	g.mu.Lock()
	tried := g.spareAt[shard]
	g.mu.Unlock()
	if lasting <= tried {
		return nil
	}
	backoff.Sleep(f.stopping, countLag)
	ch, err := conn.Channel()
	if err != nil {
		return err
	}
	if err := ch.Close(); err != nil {
		return err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.spareAt == nil {
		g.spareAt = map[string]int{}
	}
	g.spareAt[shard] = max(g.spareAt[shard], lasting)
	return nil
}
