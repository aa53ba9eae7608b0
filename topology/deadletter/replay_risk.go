package deadletter

import "time"

// turnWhileHolding is awaitTurn, but does not wait if a kill could delete what the pass holds.
func (p *replayPass) turnWhileHolding() (bool, error) {
	if (p.guard.atRisk || p.guard.inDoubt()) && time.Now().Before(p.replay.nextAt) {
		return false, nil
	}
	return p.awaitTurn()
}

// waitBeforeTaking keeps the pace among letters that are at risk, while it holds none of them.
func (p *replayPass) waitBeforeTaking() error {
	w := p.guard.windows
	mayChooseMore := w.left > 0 && (p.most == 0 || p.Matched < p.most)
	if !p.guard.atRisk || p.replay.Pace.Rate == 0 || p.readingAhead || !mayChooseMore || !w.spool.isEmpty() {
		return nil
	}
	if err := p.replay.sender.settle(0); err != nil {
		return err
	}
	if err := p.pause(); err != nil {
		return err
	}
	if turn, err := p.awaitTurn(); err != nil || turn {
		return err
	}
	return p.readAhead()
}

// secure makes sure that nothing at risk stays held while the held letters wait for their turn.
func (p *replayPass) secure() error {
	g := p.guard
	if len(p.held) == 0 || !g.atRisk && !g.inDoubt() && g.windows.spool.isEmpty() {
		return nil
	}
	if err := p.takeRest(); err != nil || !g.inDoubt() {
		return err
	}
	if err := p.examineArrivals(); err != nil || !g.inDoubt() {
		return err
	}
	// The trial's letter is gone. The end of the pass replaces all.
	p.held, p.leftSome, p.ceiling = nil, true, g.ceiling()
	return nil
}

// owesProgress keeps other failures from stalling a replay of letters that are at risk. It
// can send none of those once it has read ahead, so it first sends for as long as that last took.
func (p *replayPass) owesProgress() bool {
	return p.guard.atRisk && (p.sent == 0 || time.Since(p.firstSent) < p.replay.looked)
}
