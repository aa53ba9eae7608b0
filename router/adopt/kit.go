package adopt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/ThreeDotsLabs/watermill"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/telemetry"
	"github.com/millrace-go/millrace/router/internal/consume"
)

var errKitClosed = errors.New("the kit is closed")

// Kit makes subscribers and publishers from watermill-amqp's configs. Those with the same
// connection settings share two connections: one to consume and one to publish. It is
// safe for concurrent use, and must be closed.
type Kit struct {
	config    Config
	telemetry *telemetry.Telemetry
	observers report.Observers
	examiner  *examiner

	consumers pool[consumerLink]
	senders   pool[senderLink]

	subscriptions subscriptions
	unused        atomic.Int64 // open subscribers that have not subscribed yet
	attempts      sync.Map     // from a *message.Message that a router has, to its *attempt

	closing context.Context
	close   context.CancelFunc
	closed  func() error
}

// New returns at once, and fails only on a wrong config.
func New(config Config) (*Kit, error) {
	var err error
	if config.DrainTimeout, err = consume.CheckDrain(cmp.Or(config.DrainTimeout, defaultDrain)); err != nil {
		return nil, fmt.Errorf("adopt: Config: %w", err)
	}
	k := &Kit{config: config, telemetry: telemetry.New(config.Telemetry)}
	if k.examiner, err = newExaminer(config.Doctor); err != nil {
		return nil, err
	}
	if k.observers.Logger = config.Logger; config.OnEvent != nil {
		k.OnEvent(config.OnEvent)
	}
	k.closing, k.close = context.WithCancel(context.Background())
	k.closed = sync.OnceValue(func() error {
		k.subscriptions.close()
		k.examiner.wait()
		return errors.Join(k.consumers.close(), k.senders.close())
	})
	return k, nil
}

// Close ends every subscription, waits up to [Config.DrainTimeout] for running handlers,
// which can still publish, and disconnects. It may be called again.
func (k *Kit) Close() error {
	k.close()
	return k.closed()
}

func (k *Kit) reporter(logger watermill.LoggerAdapter) report.Reporter {
	r := report.Reporter{Logger: k.config.Logger, OnEvent: k.observers.Notify, Telemetry: k.telemetry}
	if r.Logger == nil && logger != nil {
		r.Logger = millrace.WatermillLogger(logger)
	}
	return r
}
