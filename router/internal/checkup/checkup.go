// Package checkup runs the doctor for a router or an adoption kit, and keeps what it found.
package checkup

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/topology/doctor"
)

const (
	defaultInterval = 5 * time.Minute

	// afterTrouble is the longest wait after a check that could not read the management API.
	afterTrouble = time.Minute
)

// The finders, each followed by a shard's name.
const (
	byAPI      = "api/"
	withoutAPI = "no-api/"
)

// Findings are those for one connection. The zero value has none. One goroutine calls
// Check and Clear, and any may call All and Supersedes.
type Findings struct {
	hazards report.Hazards
	logged  bool

	// examined has, by shard, the queues whose policies the last check has read.
	examined atomic.Pointer[map[string][]string]
}

// All returns the hazards that are there now.
func (f *Findings) All() []millrace.Hazard { return f.hazards.All() }

// Supersedes reports whether the last check has judged what a consumer's hazard is about.
// A consumer cannot see the policy that lifts a delivery limit, and the doctor can.
func (f *Findings) Supersedes(h millrace.Hazard) bool {
	examined := f.examined.Load()
	return h.Kind == millrace.HazardDeliveryLimit && examined != nil && slices.Contains((*examined)[h.Shard], h.Queue)
}

// Check runs the doctor once, reports what has come and gone, and returns the wait before the next time.
func (f *Findings) Check(ctx context.Context, r report.Reporter, config doctor.Config) time.Duration {
	ignore, next := config.Ignore, cmp.Or(config.Interval, defaultInterval)
	config.Ignore = nil
	result, err := doctor.Check(ctx, config)
	if ctx.Err() != nil {
		return next
	}
	if err != nil {
		shards, _ := link.Split(config.Connection)
		for _, shard := range shards {
			result.Brokers = append(result.Brokers, doctor.Broker{Shard: shard, Trouble: err.Error()})
		}
	}
	examined := map[string][]string{}
	for _, b := range result.Brokers {
		found := slices.DeleteFunc(append(slices.Clone(result.Hazards), trouble(b)...), func(h millrace.Hazard) (ignored bool) {
			// With no queue named, the doctor has examined other services' too.
			if h.Shard != b.Shard || len(config.Queues) == 0 && h.Queue != "" && h.Queue != config.Ladder.WithDefaults().Name {
				return true
			}
			if ignore != nil {
				r.Hook("Doctor.Ignore", func() { ignored = ignore(h) })
			}
			return ignored
		})
		// What the API last showed is not gone because the API is.
		if b.Trouble != "" {
			f.hazards.Set(r, withoutAPI+b.Shard, found...)
			next = min(next, afterTrouble)
			continue
		}
		examined[b.Shard] = b.Queues
		f.hazards.Set(r, withoutAPI+b.Shard)
		f.hazards.Set(r, byAPI+b.Shard, found...)
		if !f.logged {
			r.Log().Info("millrace: the doctor has examined the broker", "shard", b.Shard, "hazards", len(found), "unchecked", b.Unchecked, "notes", b.Notes)
		}
	}
	f.examined.Store(&examined)
	f.logged = f.logged || slices.ContainsFunc(result.Brokers, func(b doctor.Broker) bool { return b.Trouble == "" })
	return next
}

func trouble(b doctor.Broker) []millrace.Hazard {
	if b.Trouble == "" {
		return nil
	}
	return []millrace.Hazard{{
		Kind: millrace.HazardUnchecked, Severity: millrace.SeverityWarning, Shard: b.Shard,
		Text: "the doctor cannot read the management API, so a harmful policy would go unnoticed: " + b.Trouble,
		Fix:  "check Config.Doctor.URL, that the plugin rabbitmq_management is enabled, and that the account has the tag monitoring",
	}}
}

// Clear is for a connection without shards that is no longer used.
func (f *Findings) Clear(r report.Reporter) {
	f.examined.Store(nil)
	f.hazards.Set(r, withoutAPI)
	f.hazards.Set(r, byAPI)
}
