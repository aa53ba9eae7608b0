package middleware

import "github.com/ThreeDotsLabs/watermill/message"

// Stack returns the middlewares for one handler, outermost first:
//
//	stack, err := middleware.Stack(middleware.Config{Queue: queue, Publisher: pub})
//	handler.AddMiddleware(stack...)
//
// Add it to the handler, not to the router: it is for Config.Queue alone. Another
// queue's failed message is kept where it is, with an error in the log. Package
// router/adopt has a middleware for a whole router.
func Stack(c Config) ([]message.HandlerMiddleware, error) {
	if c.InProcess {
		c.Poison.Strategy = PoisonDrop
	}
	layers := []struct {
		build func(Config) (message.HandlerMiddleware, error)
		on    bool
	}{
		{Observe, true},
		{RetryCount, true},
		{DeadLetter, !c.InProcess},
		{Retry, !c.InProcess},
		{retryInProcess, c.InProcess},
		{PoisonGuard, true},
		{Dedup, c.Dedup != nil},
		{Breaker, c.Breaker != nil},
		{Output, c.Output != nil},
		{Timeout, true},
		{Isolate, true},
	}
	var stack []message.HandlerMiddleware
	for _, layer := range layers {
		if !layer.on {
			continue
		}
		m, err := layer.build(c)
		if err != nil {
			return nil, err
		}
		stack = append(stack, m)
	}
	return stack, nil
}
