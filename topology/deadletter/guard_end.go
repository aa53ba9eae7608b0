package deadletter

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

// copyHeld replaces the held letters that are not reserved. After a failure the pass takes no more.
func (g *guard) copyHeld() error {
	var due []taken
	g.held = slices.DeleteFunc(g.held, func(t taken) bool {
		if !g.reserved[t.DeliveryTag] {
			due = append(due, t)
		}
		return !g.reserved[t.DeliveryTag]
	})
	for len(due) > 0 {
		g.windows.watchdog.Reset(stuck)
		sent, refused := g.copier.send(g.name, due[:min(len(due), maxCopies)]...)
		for _, t := range due[:sent] {
			if err := g.ack(t.DeliveryTag); err != nil {
				return fmt.Errorf("deadletter: replacing in %q: %w", g.name, err)
			}
			g.copied, g.windows.copies = g.copied+1, g.windows.copies+1
		}
		if due = due[sent:]; refused != nil {
			g.windows.left, g.cutShort = 0, true
			return g.rescue(due, refused)
		}
	}
	return g.dropBackup()
}

// rescue moves to the backup those letters that could be neither copied nor handed back.
func (g *guard) rescue(letters []taken, cause error) error {
	var lost []taken
	saved := 0
	for _, t := range letters {
		g.windows.watchdog.Reset(stuck)
		tried := g.trials.of(t.DeliveryTag)
		switch {
		case tried == nil && t.returns < g.limit.least:
			continue
		case tried != nil && tried.backedUp:
		case g.backup == nil || len(lost) > 0 || !g.copier.sendOne(g.backup.name, t):
			lost = append(lost, t)
			continue
		}
		g.backup.hasOthers, saved = true, saved+1
		cause = errors.Join(cause, g.ack(t.DeliveryTag))
	}
	if len(lost) > 0 {
		return g.lose(cause, lost...)
	}
	err := fmt.Errorf("deadletter: %q has a delivery limit, and takes no copy of what was looked at: %w. %s", g.name, cause, g.fix())
	if saved > 0 {
		err = fmt.Errorf("%w\nLater passes show the %d that wait in %q, and put them back", err, saved, g.backup.name)
	}
	return err
}

func (g *guard) lose(cause error, letters ...taken) error {
	var export bytes.Buffer
	for _, t := range letters {
		_ = json.NewEncoder(&export).Encode(recordOf(t.Delivery)) // cannot fail
	}
	g.config.Logger.Error("millrace: a delivery limit removed dead letters: import this export to restore them", "queue", g.name, "export", export.String())
	return &VanishedError{Queue: g.name, Count: len(letters), Export: export.Bytes(), cause: fmt.Errorf("%w. %s", cause, g.fix())}
}

// end takes the rest, and leaves all that stay in the queue, in their order. It counts those that did not show up again.
func (g *guard) end() (missing int, _ error) {
	clear(g.reserved)
	w := g.windows
	err := g.drain()
	var lost *trial
	if err == nil {
		lost, err = g.concludeTrials()
	}
	if w.channel.IsClosed() {
		return 0, cmp.Or(err, error(amqp.ErrClosed))
	}
	w.watchdog.Reset(stuck)
	if n, _ := w.arrived(); n > 0 { // a failure shows again below
		g.busy = true
	}
	doubtful := g.trials.doubtful(g.limit.least)
	returned, missing, handing := w.handBack(len(doubtful))
	if err = errors.Join(err, handing); err != nil || g.cutShort {
		return missing, err
	}
	switch {
	case lost != nil && !g.expired(lost.taken):
		more, err := g.renew(lost, returned-missing)
		return missing + more, err
	case len(doubtful) == 0:
	case missing > 0 && !g.expired(doubtful[0].taken):
		more, err := g.renew(doubtful[0], returned-missing)
		return missing - 1 + more, err
	case (g.busy || !w.alone()) && doubtful[0].returns < likelyLimit:
		return missing, g.putBackEarlier() // an arrival may hide its loss, so the backup stays for the next pass
	}
	return missing, cmp.Or(g.backup.clear(), g.putBackEarlier())
}

// drain gives up the order if copying goes on for long after the caller has given
// up, so that the connection is not cut while letters are held.
func (g *guard) drain() error {
	for began := time.Now(); ; {
		if batch, err := g.next(); err != nil || len(batch) == 0 {
			return err
		}
		if g.ctx.Err() == nil {
			began = time.Now()
		} else if g.copying && time.Since(began) > tidyTimeout/2 {
			g.windows.left, g.cutShort = 0, true
		}
	}
}

// renew puts back a letter that a return has removed. The n others follow it to
// the end of the queue, which keeps their order and renews their counts too.
func (g *guard) renew(t *trial, n int) (missing int, _ error) {
	switch g.memory.limited.Store(true); {
	case g.copier == nil && t.settled:
		return 0, nil
	case g.copier == nil:
		return 0, g.lose(g.noCopies, t.taken)
	}
	ch, err := g.conn.Channel()
	if err != nil {
		return 0, err
	}
	g.windows, g.copying = &windows{queue: g.name, channel: ch, watchdog: g.windows.watchdog, left: n}, true
	// If another was the one that vanished, this is met again, and its copy has taken its place.
	t.returns, t.met, t.gone, t.DeliveryTag = t.returns+1, false, true, noTag
	if g.trials = (trials{t}); !t.settled {
		g.held = []taken{t.taken}
	}
	return g.end()
}

// putBackEarlier needs a pass that has seen the whole queue.
func (g *guard) putBackEarlier() error {
	for g.backup != nil && g.windows.alone() && len(g.backup.earlier) > 0 {
		g.windows.watchdog.Reset(stuck)
		t := g.backup.earlier[0]
		if g.copier == nil || !g.copier.sendOne(g.name, t) {
			g.config.Logger.Warn("millrace: dead letters that an earlier pass set aside could not be put back", "queue", g.name, "count", len(g.backup.earlier), "in", g.backup.name)
			return nil
		}
		g.config.Logger.Info("millrace: put back a dead letter that an earlier pass had set aside", "queue", g.name)
		if err := g.backup.met(&t); err != nil {
			return err
		}
	}
	return nil
}

// close leaves nothing of the guard's on the broker, but a backup that is needed.
func (g *guard) close() {
	g.windows.watchdog.Reset(stuck)
	g.windows.spool.close()
	g.unproven.drop()
	_ = g.windows.channel.Close() // if these fail, so has the connection
	_ = g.backup.close()
	g.copier.close()
}
