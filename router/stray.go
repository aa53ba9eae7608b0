package router

import (
	"slices"
	"sync"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/report"
)

// maxWatched bounds the messages of a stray handler whose outcome is awaited.
const maxWatched = 256

// stray is a handler that the user added to Watermill's router. Its subscriber hands
// a nacked message straight back, which would spin.
type stray struct {
	report report.Reporter
	name   string
	warn   sync.Once

	mu      sync.Mutex
	watched []*message.Message
}

func newStray(r report.Reporter, name string) *stray { return &stray{report: r, name: name} }

// pace waits once for each nack, before the next message. A nack may have other causes than
// an error that passes here: the handler's own, or a failure to publish what it returned.
func (s *stray) pace(next message.HandlerFunc) message.HandlerFunc {
	return func(msg *message.Message) ([]*message.Message, error) {
		// Millrace's subscribers wait by themselves.
		if msg.Context().Value(delivery.Key{}) == nil && s.followsNack(msg) {
			s.warn.Do(func() {
				s.report.Log().Error("millrace: a handler that was added to Router.Watermill() has no stack, so its failed messages come back without end: "+
					"add it with Router.Handle, or give it a subscriber of package router/adopt", "handler", s.name)
			})
			backoff.Sleep(msg.Context(), backoff.Pause)
		}
		return next(msg)
	}
}

// followsNack begins to watch msg, and takes one nack off the list if there is any.
func (s *stray) followsNack(msg *message.Message) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watched = slices.DeleteFunc(s.watched, func(m *message.Message) bool { return chans.IsClosed(m.Acked()) })
	i := slices.IndexFunc(s.watched, func(m *message.Message) bool { return chans.IsClosed(m.Nacked()) })
	if i >= 0 || len(s.watched) == maxWatched {
		s.watched = slices.Delete(s.watched, max(i, 0), max(i, 0)+1)
	}
	s.watched = append(s.watched, msg)
	return i >= 0
}
