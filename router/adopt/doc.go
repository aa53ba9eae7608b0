// Package adopt puts Millrace under a service that uses watermill-amqp, with its
// config as it is. Swap two constructors, and add one middleware to the router:
//
//	kit, err := adopt.New(adopt.Config{})
//	defer kit.Close()
//	sub, err := kit.Subscriber(cfg, logger) // in place of amqp.NewSubscriber
//	pub, err := kit.Publisher(cfg, logger)  // in place of amqp.NewPublisher
//	r.AddMiddleware(kit.Middleware)
//
// Messages still come one at a time and in order, with no timeout. One that fails holds
// up its queue through 4 attempts and 71 s of waits, and is then parked in "<queue>.dlq".
// [Config.Configure] changes that, and turns on the rest.
//
// Retries and dead letters are the subscriber's work. To the router each attempt is a
// message of its own, which is acked or nacked, so the service's middlewares, metrics and
// traces see every failure. The middleware tells the subscriber why an attempt failed.
package adopt
