package topology

// checkOrder refuses what would let one message pass another.
func (v *validator) checkOrder() {
	q := v.queue
	if !q.Ordered {
		return
	}
	if q.Priorities {
		v.fail("Priorities", "cannot be used with an order, since a message of a higher level passes earlier ones of its key: remove one of them")
	}
	if q.MaxPriority > 0 {
		v.fail("MaxPriority", "cannot be used with an order, since a message of higher priority passes earlier ones of its key: remove one of them")
	}
	if q.Retry.Layout == RetryByReject {
		v.fail("Retry.Layout", "RetryByReject cannot be used with an order, since a retry comes back behind later messages of its key: leave it out")
	}
}
