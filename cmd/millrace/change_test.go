package main

import (
	"bufio"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/router"
)

func TestNothingChangesWithoutAYes(t *testing.T) {
	w := newWorld(t)
	ids := w.fill(3)
	for _, action := range []string{"replay", "delete"} {
		w.run(exitUnconfirmed, "dlq", action, w.q).says("3 dead letters", "no answer", "--yes")
		w.typing("n\n").run(exitUnconfirmed, "dlq", action, w.q).says("not confirmed")
		w.run(0, "dlq", action, w.q, "--dry-run", "--yes").says("Would " + action + " 3 dead letters")
		w.run(0, "dlq", action, w.q, "--error", "nothing has this", "--yes").says("No match")
	}
	equal(t, w.ids(), ids...)
	w.typing("Yes\r\n").run(0, "dlq", "delete", w.q, "--id", "1").says("Deleted 1 dead letter.")
	equal(t, w.ids(), "0", "2")
}

func TestAChangeKeepsToItsPreview(t *testing.T) {
	w := newWorld(t)
	w.fill(3)
	cmd := w.command("dlq", "delete", w.q)
	answer, err := cmd.StdinPipe()
	must(t, err)
	notes, err := cmd.StderrPipe()
	must(t, err)
	wait := w.start(cmd)
	_, err = bufio.NewReader(notes).ReadString('?')
	must(t, err)

	w.run(0, "dlq", "delete", w.q, "--id", "0", "--yes")
	w.put(w.parked("new"), w.parked("newer"))
	_, err = io.WriteString(answer, "y\n")
	must(t, err)
	equal(t, []int{wait()}, 0)
	equal(t, w.ids(), "new", "newer")
}

func TestASharedQueueKeepsTheLettersOfOthers(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("ours"), w.parked("theirs", millrace.HeaderWorkQueue, "billing"), w.parked("urgent", millrace.HeaderWorkQueue, w.q+".high"))
	w.run(0, "dlq", "delete", w.q, "--dlq", w.DLQ(), "--yes").says("Deleted 2", "--all-queues")
	equal(t, w.ids("--dlq", w.DLQ(), "--all-queues"), "theirs")
}

func TestKillingAReplayLosesNothing(t *testing.T) {
	w := newWorld(t)
	ids := w.fill(600)
	cmd := w.command("dlq", "replay", w.q, "--yes", "--rate", "150")
	wait := w.start(cmd)
	testbroker.Eventually(t, "part of the replay", func() bool { return w.Node.Depth(t, w.q) >= 50 })
	must(t, cmd.Process.Kill())
	equal(t, []int{wait()}, -1)
	if n := w.Node.Depth(t, w.q); n >= len(ids) {
		t.Fatalf("the kill came too late, after %d", n)
	}
	testbroker.Eventually(t, "the broker to take the rest back", func() bool { return w.Node.Depth(t, w.q)+w.Node.Depth(t, w.DLQ()) >= len(ids) })

	w.run(0, "dlq", "replay", w.q, "--yes")
	var arrived []string
	for _, d := range w.Node.Take(t, w.q, w.Node.Depth(t, w.q)) {
		arrived = append(arrived, string(d.Body))
	}
	if len(arrived) > len(ids)+300 {
		t.Errorf("%d arrived of %d", len(arrived), len(ids))
	}
	equal(t, slices.Compact(slices.Sorted(slices.Values(arrived))), slices.Sorted(slices.Values(ids))...)
}

func TestAnInterruptedReplaySaysHowFarItCame(t *testing.T) {
	w := newWorld(t)
	ids := w.fill(20)
	var stdout strings.Builder
	cmd := w.command("dlq", "replay", w.q, "--yes", "--rate", "0.01")
	cmd.Stdout = &stdout
	wait := w.start(cmd)
	w.Node.WaitDepth(t, w.q, 1)
	must(t, cmd.Process.Signal(os.Interrupt))
	equal(t, []int{wait()}, exitInterrupted)
	equal(t, []string{stdout.String()}, "Replayed 1 of 20 dead letters.\n")
	equal(t, w.ids(), ids[1:]...)
}

func TestAReplayStopsWhenLettersKeepComingBack(t *testing.T) {
	w := newWorld(t)
	w.fill(300)
	w.Start(router.Consumer{}, func(*message.Message) error { return millrace.Permanent(io.EOF) })
	w.run(exitFailed, "dlq", "replay", w.q, "--yes", "--rate", "30", "--max-returns", "3").says("keep coming back", "of 300 dead letters")
	w.Node.WaitDepth(t, w.DLQ(), 300)
}
