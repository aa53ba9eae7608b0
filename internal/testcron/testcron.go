// Package testcron runs a scheduler for tests. It is not in testrig, which the tests of cron import.
package testcron

import (
	"context"
	"sync"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher/cron"
)

// Run runs a scheduler on a queue, until stop is called or the test ends. Each schedule
// ticks once a year, into the rig's queue. It returns once the scheduler answers.
func Run(r *testrig.Rig, queue string, names ...string) (_ *cron.Scheduler, stop func()) {
	r.T.Helper()
	config := cron.Config{Connection: r.Config.Connection, Queue: queue, Logger: testrig.Quiet()}
	for _, name := range names {
		config.Schedules = append(config.Schedules, cron.Schedule{Name: name, Spec: "30 8 15 JUN *", Location: "UTC", Queue: r.Queue.Name})
	}
	scheduler, err := cron.New(config)
	testrig.Must(r.T, err)
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- scheduler.Run(ctx) }()
	stop = sync.OnceFunc(func() { cancel(); testrig.Must(r.T, <-ended) })
	r.T.Cleanup(stop)
	testbroker.Eventually(r.T, "the schedules", func() bool {
		list, _ := scheduler.List(ctx)
		return len(list) == len(names)
	})
	return scheduler, stop
}
