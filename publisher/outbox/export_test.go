package outbox

import "time"

// ShortenSendTimeout is for TestMain.
func ShortenSendTimeout() { sendTimeout = 3 * time.Second }
