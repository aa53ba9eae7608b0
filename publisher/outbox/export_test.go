package outbox

import (
	"context"
	"time"
)

// ShortenSendTimeout is for TestMain.
func ShortenSendTimeout() { sendTimeout = 3 * time.Second }

// ReadBacklog brings the status up to date now.
func (o *Outbox) ReadBacklog(ctx context.Context) {
	m := o.monitor
	m.reading <- struct{}{}
	m.mu.Lock()
	m.readAgainAt = time.Time{}
	m.mu.Unlock()
	<-m.reading
	m.refresh(ctx, readTimeout)
}

// Listen is the listening of a relay, without its polling.
func (o *Outbox) Listen(ctx context.Context, woken chan struct{}) {
	(&waker{woken: woken}).listen(ctx, o)
}

// AllowsNotify takes a token.
func (o *Outbox) AllowsNotify() bool { return o.notification() != "" }
