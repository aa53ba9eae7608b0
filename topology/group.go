package topology

// Group returns the queue by which a consumer group gets an exchange's events:
// each group gets every event once, shared among its members. It is named
// "<exchange>..<group>". Without patterns the exchange is a fanout, and with
// them a topic exchange.
func Group(exchange, group string, patterns ...string) Queue {
	q := Queue{Name: exchange + ".." + group}
	if len(patterns) == 0 {
		q.Bindings = []Binding{{Exchange: exchange, Kind: Fanout}}
	}
	for _, pattern := range patterns {
		q.Bindings = append(q.Bindings, Binding{Exchange: exchange, Key: pattern})
	}
	return q
}
