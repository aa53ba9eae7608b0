package main

import (
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testcron"
)

func TestSchedulesAreListedPausedResumedAndRun(t *testing.T) {
	w := newWorld(t)
	queue := testbroker.Name(t)
	scheduler, _ := testcron.Run(w.Rig, queue, "invoices", "sweep\x1b[2J")
	at := "--scheduler=" + queue
	isPaused := func() bool {
		list, err := scheduler.List(t.Context())
		must(t, err)
		return list[0].Paused
	}
	w.run(0, "schedules", "list", at).says("invoices 30 8 15 JUN * UTC "+w.q+" active", "-06-15T08:30:00Z").lacks("\x1b")

	w.run(exitUnconfirmed, "schedules", "pause", "invoices", at).says("--yes")
	w.typing("n\n").run(exitUnconfirmed, "schedules", "run", "invoices", at)
	w.run(0, "schedules", "pause", "invoices", at, "--dry-run").says("Would pause")
	equal(t, []bool{isPaused()}, false)
	w.typing("y\n").run(0, "schedules", "pause", "invoices", at).says("Paused invoices")
	w.run(0, "schedules", "pause", "invoices", at).says("paused already")
	listed := w.run(0, "schedules", "list", at, "--json").objects()[0]
	equal(t, []any{listed["scheduler"], listed["paused"]}, any(queue), true)

	ran := w.run(0, "schedules", "run", "invoices", at, "--yes", "--json").objects()[0]
	equal(t, []any{ran["changed"], ran["tick"]}, true, any(w.Node.Take(t, w.q, 1)[0].MessageId))
	w.run(0, "schedules", "resume", "invoices", at, "--yes")
	equal(t, []any{isPaused(), w.Node.Depth(t, w.q)}, false, 0)
	w.run(exitFailed, "schedules", "run", "invoice", at, "--yes").says(`no schedule "invoice", only invoices`)
}

func TestAScheduleThatTwoSchedulersHaveMustBeChosen(t *testing.T) {
	w := newWorld(t)
	first, second := testbroker.Name(t), testbroker.Name(t)
	testcron.Run(w.Rig, first, "sweep")
	_, stop := testcron.Run(w.Rig, second, "sweep")
	both := "--scheduler=" + first + "," + second
	w.run(exitUsage, "schedules", "run", "sweep", both, "--yes").says("choose one")
	stop()
	testbroker.Eventually(t, "the scheduler's end", func() bool { return w.Node.Consumers(t, second) == 0 })
	w.run(exitFailed, "schedules", "list", both).says(first+" sweep", "no scheduler is running", "start a replica").lacks("deadline")
}

func TestNoRequestIsSentToAQueueThatIsNotASchedulers(t *testing.T) {
	w := newWorld(t)
	classic := testbroker.Name(t)
	w.declareClassic(classic, nil)
	for _, queue := range []string{w.q, w.DLQ(), classic} {
		_, err := w.Node.Channel(t).Consume(queue, "", true, false, false, false, nil)
		must(t, err)
		w.run(exitFailed, "schedules", "list", "--scheduler", queue).says("not a scheduler's queue")
	}
	w.run(exitFailed, "schedules", "pause", "x", "--scheduler", w.q+"-typo").says("does not exist")
}
