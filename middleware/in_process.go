package middleware

import (
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
)

// retryInProcess stands in for [DeadLetter] and [Retry] under [Config.InProcess].
func retryInProcess(c Config) (message.HandlerMiddleware, error) {
	r := newRetrier(c)
	return r.middleware(func(f *flight, msg *message.Message, next message.HandlerFunc) ([]*message.Message, error) {
		f.paced.Store(true)
		attempts := r.attemptsOf(msg, r.policy.Attempts)
		out, err := next(msg)
		if err == nil || isKept(err) {
			return out, err
		}
		switch e := (millrace.Event{Attempt: f.attempt(), Category: classify(r.base, r.classifier, err), Err: err}); {
		case isExcused(err):
			e.Duration = r.delayAfter(err, e.Attempt)
			r.postpone(f, e.Attempt-1, e)
		case millrace.IsPermanent(err) || e.Attempt >= attempts || !r.worthRetrying(err, e.Attempt):
			e.Kind, e.Reason = millrace.EventDropped, reasonOf(err)
			f.diverted.Store(true)
			r.emit(f, e)
		default:
			e.Duration = r.delayAfter(err, e.Attempt)
			r.postpone(f, e.Attempt, e)
		}
		return nil, nil
	}), nil
}
