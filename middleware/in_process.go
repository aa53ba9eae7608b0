package middleware

import (
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
)

// retryInProcess stands in for [DeadLetter] and [Retry] under [Config.InProcess].
// A message keeps its worker while it waits.
func retryInProcess(c Config) (message.HandlerMiddleware, error) {
	r := newRetrier(c)
	return r.middleware(func(f *flight, msg *message.Message, next message.HandlerFunc) ([]*message.Message, error) {
		f.paced.Store(true)
		attempts := r.attemptsOf(msg, r.policy.Attempts)
		for {
			own := f.original()
			own.SetContext(msg.Context())
			out, err := next(own)
			if err == nil || isKept(err) {
				return out, err
			}
			e := millrace.Event{Kind: millrace.EventRetried, Attempt: f.attempt(), Category: classify(r.base, r.classifier, err), Err: err}
			if !isExcused(err) && (millrace.IsPermanent(err) || e.Attempt >= attempts || !r.worthRetrying(err, e.Attempt)) {
				e.Kind, e.Reason = millrace.EventDropped, reasonOf(err)
				f.diverted.Store(true)
				r.emit(f, e)
				return nil, nil
			}
			if e.Duration = r.delayAfter(err, e.Attempt); isExcused(err) {
				e.Duration = max(e.Duration, backoff.Pause)
			} else {
				f.spend()
			}
			r.emit(f, e)
			f.outcome.Store(nil)
			select {
			case <-f.after(e.Duration):
			case <-f.stopping():
				return nil, interrupted(err)
			}
		}
	}), nil
}

func (f *flight) spend() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.history.Failed++
}
