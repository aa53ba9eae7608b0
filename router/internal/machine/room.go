package machine

import "slices"

// waitersFillPrefetch reports whether deliveries that wait for a permit leave other keys
// a quarter of a consumer's prefetch at most. With one line for all, there is no passing anyway.
func (m *Machine) waitersFillPrefetch() bool {
	c := &m.base.Config
	if !c.Rate.Keyed || c.Serial || c.Order != nil && c.Order.OneKey {
		return false
	}
	if s := m.ordered; s != nil {
		return s.waiters.fill(&s.window, func(d *Delivery) int { return d.Place.line.length })
	}
	return slices.ContainsFunc(m.plain, func(s *plainSource) bool {
		return s.backlog.waiters.fill(&s.window, func(d *Delivery) int {
			if d.generation != s.window.generation { // it has made way
				return 0
			}
			return 1
		})
	})
}

// fill is told how much of the window each delivery keeps taken.
func (w *waiters) fill(in *window, taken func(*Delivery) int) bool {
	n := 0
	for line := range w.lines() {
		if !w.throttle.supply.scarce(line[0].rateKey) { // a granter is only being asked
			continue
		}
		for _, d := range line {
			n += taken(d)
		}
	}
	return in.size > 0 && !in.changing && n*4 >= in.size*3
}
