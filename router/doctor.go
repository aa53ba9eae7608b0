package router

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/standin"
	"github.com/millrace-go/millrace/router/internal/checkup"
	"github.com/millrace-go/millrace/topology/doctor"
)

// examiner runs [Config.Doctor] beside the consumers.
type examiner struct {
	config   *doctor.Config // nil if there is nothing to examine
	report   report.Reporter
	findings checkup.Findings
	running  sync.WaitGroup
}

func (e *examiner) configure(c Config, r report.Reporter) error {
	if _, inMemory := standin.Of[any](c.Connection); c.Doctor == nil || inMemory {
		return nil
	}
	config := *c.Doctor
	config.Connection, config.Ladder, config.Queues = c.Connection, c.Ladder, slices.Clone(config.Queues)
	if err := config.Validate(); err != nil {
		return fmt.Errorf("router: Config.Doctor: %w", err)
	}
	e.config, e.report = &config, r
	return nil
}

// start comes after the queues have been declared. The checks end with ctx.
func (e *examiner) start(ctx context.Context, handlers []*handler) {
	if e.config == nil {
		return
	}
	for _, h := range handlers {
		if !h.pool.DeadLetters && !h.pool.Exclusive {
			e.config.Queues = append(e.config.Queues, doctor.Queue{Layout: h.pool.Stack.Queue, HandlerTimeout: h.pool.Stack.Timeout})
		}
	}
	e.running.Go(func() {
		for ctx.Err() == nil {
			backoff.Sleep(ctx, e.findings.Check(ctx, e.report, *e.config))
		}
	})
}
