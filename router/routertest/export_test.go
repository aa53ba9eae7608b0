package routertest

func SetMaxDeliveries(n int) (undo func()) {
	before := maxDeliveries
	maxDeliveries = n
	return func() { maxDeliveries = before }
}
