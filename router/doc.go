// Package router consumes RabbitMQ queues safely: it declares their layout, and
// runs each handler inside the middleware stack on a Watermill router.
//
//	r, err := router.New(router.Config{Connection: conn})
//	err = r.Handle(router.Consumer{Queue: topology.Queue{Name: "orders"}}, handle)
//	err = r.Run(ctx)
//
// A handler returns nil for success, any error for a retry, and
// [millrace.Permanent] to park the message at once.
package router
