package cron_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/router/health"
)

func TestHealthShowsATickThatItsDestinationDoesNotTakeAndASchedulerThatHasStopped(t *testing.T) {
	s := newSite(t)
	config, missing := s.config(), s.queue+".later"
	config.Schedules[0].Queue = missing
	r := s.lead(config)
	monitor, err := health.New(nil, health.Config{Schedulers: []health.Scheduler{r.Scheduler}})
	must(t, err)
	await := func(check health.Check, text string) {
		t.Helper()
		testbroker.Eventually(t, string(check), func() bool {
			return slices.ContainsFunc(monitor.Report().Reasons, func(f health.Finding) bool { return f.Check == check && strings.Contains(f.Text, text) })
		})
	}
	await(health.CheckTicksOwed, missing)
	s.listen(missing)
	testbroker.Eventually(t, "health", func() bool { return monitor.Report().Status == health.Healthy })
	r.stop()
	await(health.CheckScheduler, "not running")
}
