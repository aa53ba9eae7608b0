package consume

import (
	"cmp"
	"errors"
	"slices"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router/internal/machine"
)

var errStarting = errors.New("it has not started yet")

// statusOf calls a feed interrupted only if it is so on every shard.
func statusOf(f *feed) millrace.ConsumerStatus {
	s := millrace.ConsumerStatus{
		Queue: f.topic, Handler: cmp.Or(f.config.handler(), f.topic),
		Workers: f.config.Workers, Timeout: cmp.Or(f.config.Stack.Timeout, middleware.DefaultTimeout),
		Hazards: f.hazards.All(),
	}
	var now machine.Status
	f.stepper.read(func(m *machine.Machine) { now, s.BusyUntil = m.Status(), f.workers.busyUntil() })
	s.Busy, s.Held, s.Tracing, s.WaitingSince, s.Order = now.Busy, now.Held, now.Tracing, now.WaitingSince, now.Order
	if s.Rate = now.Rate; s.Rate != nil {
		s.Rate.PerSecond, s.Rate.Shared = f.config.Rate.PerSecond, f.config.Rate.Shared
	}

	down, counted := map[string]bool{}, map[[2]string]bool{}
	for _, source := range f.sources {
		shard := source.report.Shard
		if trouble := source.trouble.Load(); trouble == nil {
			for _, depth := range source.watcher.lastDepths() {
				if key := [2]string{shard, depth.Queue}; !counted[key] { // the levels share a dead-letter queue
					counted[key], s.Depths = true, addDepth(s.Depths, depth)
				}
			}
		} else if !now.Stopping {
			s.Trouble = wire.ErrorText(cmp.Or(source.link.Trouble(), *trouble))
			if shard != "" && !down[shard] {
				s.DownShards = append(s.DownShards, shard)
			}
			down[shard] = true
		}
	}
	switch {
	case now.Stopping:
		s.State = millrace.Stopped
	case len(down) == f.startup.shards:
		s.State = millrace.Interrupted
	case now.Paused:
		s.State = millrace.Paused
	case now.Suspended:
		s.State = millrace.Suspended
	default:
		s.State = millrace.Consuming
	}
	return s
}

func addDepth(depths []millrace.QueueDepth, more millrace.QueueDepth) []millrace.QueueDepth {
	i := slices.IndexFunc(depths, func(d millrace.QueueDepth) bool { return d.Queue == more.Queue })
	if i < 0 {
		return append(depths, more)
	}
	depths[i].Messages += more.Messages
	return depths
}
