package adopt

import (
	"cmp"
	"errors"
	"math"
	"strconv"
	"time"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/internal/consume"
	"github.com/millrace-go/millrace/topology"
)

const (
	// boundedPrefetch takes the place of a config's 0, which is no limit.
	boundedPrefetch = 100
	// nackDelay is the wait of a message that goes back without having failed an attempt.
	nackDelay = 100 * time.Millisecond
)

// defaultConsumer does what watermill-amqp's subscriber does, with bounded attempts.
func defaultConsumer(q *queue) router.Consumer {
	c := router.Consumer{
		Queue:   topology.Queue{Name: q.name(), Type: topology.Classic, Declare: topology.SideQueuesOnly},
		Order:   &router.Order{},
		Workers: 1, Prefetch: cmp.Or(q.cfg.Consume.Qos.PrefetchCount, boundedPrefetch),
		Timeout: router.NoTimeout, Poison: middleware.PoisonConfig{MaxBytes: math.MaxInt},
	}
	c.Queue.Retry, c.CrashTracing.Off = c.Queue.WithDefaults().Retry, true
	if q.cfg.Queue.Arguments[argQueueType] == topology.Quorum.String() {
		c.Queue.Type = topology.Quorum
	}
	// Messages expire while they wait behind a retry, so its waits get a tenth of their time.
	if ms, err := strconv.ParseFloat(wire.Text(q.cfg.Queue.Arguments[argTTL]), 64); err == nil {
		retry := &c.Queue.Retry
		share := min(ms/10/float64(backoff.Total(retry.Attempts, 0, retry.Delays).Milliseconds()), 1)
		for i, delay := range retry.Delays {
			retry.Delays[i] = max(time.Duration(share*float64(delay)).Round(time.Millisecond), time.Millisecond)
		}
	}
	if q.cfg.Consume.NoRequeueOnNack { // a message that failed has not been run again so far
		c.Queue.Retry.Attempts = 1
	}
	return c
}

func checkConsumer(c router.Consumer, q *queue) error {
	switch {
	case c.Queue.Name != q.name():
		return errors.New("field Queue.Name was changed: the config's Queue.GenerateName names the queue")
	case c.Queue.Declare == topology.Everything:
		return errors.New("field Queue.Declare is Everything, but the config declares the queue: use SideQueuesOnly or VerifyOnly, and change single fields of Queue")
	case c.Queue.Priorities:
		return errors.New("field Queue.Priorities needs three more work queues: use Millrace's router for it")
	case c.Ack != router.AckAuto:
		return errors.New("field Ack is set, but Watermill's router does the acking: leave it out")
	case c.DeadLetters != nil:
		return errors.New("field DeadLetters is set, but the kit runs no handler of its own: use Park.OnParked")
	case c.Order != nil && c.Order.Block && q.endsWithConsumer():
		return errors.New("field Order.Block cannot hold for a queue that is auto-delete or exclusive: leave it out")
	}
	return nil
}

// poolFor asks Configure, and returns how the queue is consumed. It lacks the publisher.
func (k *Kit) poolFor(q *queue, r report.Reporter) (consume.Config, error) {
	c := defaultConsumer(q)
	prefetch := c.Prefetch
	if k.config.Configure != nil {
		k.config.Configure(&c)
	}
	if err := checkConsumer(c, q); err != nil {
		return consume.Config{}, err
	}
	if c.Order != nil && c.Order.Key == nil {
		if c.Workers > 1 {
			r.Log().Warn("millrace: the queue is handled one message at a time, whatever Workers is: set Order to nil, or give it a Key", "queue", q.name())
		}
		c.Workers = 1
		// One worker keeps this order by itself, with no notes queue and beside other replicas.
		if !c.Order.Block && c.CrashTracing.Off && c.Queue.Retry.Layout != topology.RetryByReject && retriesInPlace(c, q) {
			c.Order, c.Queue.Retry.Layout = nil, topology.RetryInPlace
		}
	}
	if c.Order != nil && (q.isSingleActive() || c.Queue.SingleActiveConsumer) {
		c.Queue.SingleActiveConsumer, c.Queue.Ordered = true, true
	}
	grows := c.Prefetch == prefetch && (c.Workers != 1 || c.Order != nil && c.Order.Key != nil)
	if grows {
		c.Prefetch = 0
	}
	pool, err := consume.FromConsumer(c, middleware.Config{Telemetry: k.config.Telemetry, Logger: r.Logger, OnEvent: r.OnEvent})
	if grows {
		pool.Prefetch = max(pool.Prefetch, prefetch)
	}
	pool.NackDelay, pool.Stack.InProcess = nackDelay, q.endsWithConsumer()
	return pool, err
}

// retriesInPlace is false under a Rate so low that a message goes back to the broker between
// its attempts. Only an Order keeps count of them then.
func retriesInPlace(c router.Consumer, q *queue) bool {
	retry, limit := c.Queue.WithDefaults().Retry, cmp.Or(q.consumerTimeout(), wire.ConsumerTimeout)
	return c.Rate == nil || (*consume.Rate)(c.Rate).FitsInPlace(retry, cmp.Or(c.Timeout, middleware.DefaultTimeout), limit) == nil
}

func (q *queue) isSingleActive() bool {
	single, _ := q.cfg.Queue.Arguments[argSingleActive].(bool)
	return single || q.cfg.Consume.Exclusive
}
