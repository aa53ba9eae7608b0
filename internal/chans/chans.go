// Package chans has what several packages do with channels.
package chans

// IsClosed looks at c without waiting.
func IsClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
