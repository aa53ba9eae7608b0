package delivery

// ExcusedError is a failure that is not the message's fault, such as that of a store
// of ours. It is retried without spending an attempt, and never parked.
type ExcusedError struct{ Err error }

func (e ExcusedError) Error() string { return e.Err.Error() }
func (e ExcusedError) Unwrap() error { return e.Err }
