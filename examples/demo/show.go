package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
)

func showMix(queue string) {
	fmt.Printf("\nSending orders to %s\n\n", queue)
	for _, m := range mix {
		fmt.Printf("  %3d %-10s  %s\n", m.orders, m.kind, m.story)
	}
	fmt.Print("\nFollowing the first order of each kind\n\n")
}

// narrator tells the story of the first order of each kind.
type narrator struct{ start time.Time }

func (n narrator) say(id, format string, args ...any) {
	if strings.HasSuffix(id, "-1") {
		fmt.Printf("  %4.1fs  %-12s  %s\n", time.Since(n.start).Seconds(), id, fmt.Sprintf(format, args...))
	}
}

func (n narrator) event(e millrace.Event) {
	switch e.Kind {
	case millrace.EventRetried:
		n.say(e.MessageID, "attempt %d failed, retry in %v: %v", e.Attempt, e.Duration, e.Err)
	case millrace.EventParked:
		n.say(e.MessageID, "dead-lettered as %s", e.Reason)
	case millrace.EventDuplicate:
		n.say(e.MessageID, "second copy skipped")
	case millrace.EventDropped:
		n.say(e.MessageID, "dropped")
	case millrace.EventDisconnected, millrace.EventConnectFailed, millrace.EventBlocked, millrace.EventHeld:
		fmt.Printf("  trouble with the broker: %s: %v\n", e.Kind, e.Err)
	}
}

func showDeadLetters(letters []*message.Message) {
	causes := map[string]int{}
	for _, msg := range letters {
		f, _ := millrace.FailureOf(msg)
		causes[fmt.Sprintf("%-9s  %-8s  %8d  %s", f.Reason, f.Category, f.Attempts, f.Error)]++
	}
	fmt.Print("\nRead back from the dead-letter queue\n\n")
	fmt.Println("  count  reason     category  attempts  error")
	for _, cause := range slices.Sorted(maps.Keys(causes)) {
		fmt.Printf("  %5d  %s\n", causes[cause], cause)
	}
}

func showTotals(byKind map[kind]tally, total tally) {
	fmt.Print("\nWhat became of them all\n\n")
	fmt.Println("  kind        sent  handled  dead-lettered  duplicates  lost")
	for _, m := range mix {
		t := byKind[m.kind]
		fmt.Printf("  %-10s  %4d  %7d  %13d  %10d  %4d\n", m.kind, t.sent, t.handled, t.dead, t.duplicates, t.lost)
	}
	fmt.Printf("\n%v\n", total)
}
